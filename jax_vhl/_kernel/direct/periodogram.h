// Periodograms of signals on the grid, with at least two points a bin along each axis.
//
// One 1-D transform of length N = H·S serves a 2-D grid too. Its rows are laid S samples apart, so
// that point i of the spectrum is at τ = ((i mod H)/H, i/N): a helix that covers the torus.
// In 1-D, H is 1. A periodogram only proposes and tests, so it is taken in single precision.
#pragma once

#include "../transform.h"
#include "steering.h"

namespace vhl {

// What depends only on the grid. The transform leaves its points in an order of its own.
struct SpectrumLayout {
  // Each thread keeps its last one, unless that is huge.
  static std::shared_ptr<const SpectrumLayout> of(const Grid& grid) {
    if (grid.shape.n > kMostKept) return std::make_shared<SpectrumLayout>(grid);
    thread_local std::shared_ptr<const SpectrumLayout> last;
    if (!last || last->height != grid.shape.height || last->width != grid.shape.width) {
      last = std::make_shared<SpectrumLayout>(grid);
    }
    return last;
  }

  explicit SpectrumLayout(const Grid& grid)
      : height(grid.shape.height),
        width(grid.shape.width),
        transform(Transform<float>::size_for(least_points(height, width))),
        N(transform.size * kLanes<float>),
        H(height > 1 ? N / row_spacing(N, width) : 1),
        point_at(transform.frequencies()),
        place_of(N) {
    for (Index place = 0; place < N; place++) place_of[point_at[place]] = std::int32_t(place);
  }

  const Index height, width;
  const Transform<float> transform;
  const Index N, H;
  std::vector<std::int32_t> point_at, place_of;

 private:
  static constexpr Index kMostKept = 1 << 18;  // samples

  // The least divisor of N that leaves room for two points a bin.
  static Index row_spacing(Index N, Index width) {
    Index spacing = 2 * width;
    while (N % spacing) spacing++;
    return spacing;
  }

  static Index least_points(Index height, Index width) {
    // Short records take four points a bin, since each of their peaks counts for more.
    Index points = height > 1 ? 4 * height * width : (width > 128 ? 2 : 4) * width;
    while (true) {
      points = Transform<float>::size_for(points) * kLanes<float>;
      if (height == 1 || points / row_spacing(points, width) >= 2 * height) return points;
      points++;
    }
  }
};

struct Peak {
  Location tau;
  double height;
};

class Periodogram {
 public:
  // Σ |Σ_j x[j]·exp(−2πi·τ·j)|²/n², summed over several signals x.
  // signal(number, j) returns vector j of one of them, in precision T.
  template <class T, class Signal>
  static Periodogram of(const Grid& grid, Tiles& tiles, Index count, const Signal& signal) {
    Periodogram result(grid);
    const Transform<float>& transform = result.layout_->transform;
    const Rows<float> spectra(count, transform.size);
    tiles.team.run(count, [&](Index number, int) {
      Vector<T> values[kBlockVectors<T>];
      for (Index i = 0; i < grid.blocks(); i++) {
        const Block block = grid.block(i);
        for (Index j = 0; j < block.length<T>(); j++) {
          values[j] = signal(number, block.offset<T>() + j);
        }
        Vector<float>* out = spectra[number] + block.offset<float>();
        if constexpr (std::is_same_v<T, float>) {
          std::copy_n(values, block.length<T>(), out);
        } else {
          convert(values, out, block.samples);
        }
      }
      transform.forward(spectra[number], result.spread_rows(spectra[number]), spectra[number]);
    });
    const float share = float(1 / double(grid.shape.n));
    tiles.each(transform.size, [&](Tile tile) {
      for (Index j = tile.first; j < tile.last; j++) {
        Real<float> sum{};
        for (Index number = 0; number < count; number++) sum += (spectra[number][j] * share).abs2();
        result.power()[j] = sum;
      }
    });
    return result;
  }

  double highest() const {
    Real<float> most{};
    for (Index j = 0; j < layout_->transform.size; j++) most = larger(most, power()[j]);
    return largest<float>(most);
  }

  // The value at the point nearest to τ.
  double at(Location tau) const {
    const double H = double(layout_->H), N = double(layout_->N);
    if (layout_->H == 1) return at(Index(std::llround(tau[grid_.axes - 1] * N)));
    const double along_first = std::round(tau[0] * H);
    const double turns = std::round((tau[1] * N - along_first) / H);
    return at(Index(std::llround(along_first + H * turns)));
  }

  // Calls visit(point) for each point whose value is at least `least`.
  template <class Visit>
  void each_point_above(double least, const Visit& visit) const {
    for (Index j = 0; j < layout_->transform.size; j += 4) {
      const Real<float>* four = power() + j;
      if (!(largest<float>(larger(larger(four[0], four[1]), larger(four[2], four[3]))) >= least)) {
        continue;
      }
      for (Index place = j * kLanes<float>; place < (j + 4) * kLanes<float>; place++) {
        if (value(place) >= least) visit(Index(layout_->point_at[place]));
      }
    }
  }

  Location location(Index point) const { return location(double(point), 0); }

  // The highest local maxima that reach `least`, in descending order: `most` of them at most.
  std::vector<Peak> peaks(double least, Index most) const {
    const Index H = layout_->H;
    std::vector<std::pair<float, Index>> maxima;
    each_point_above(least, [&](Index point) {
      // Of two equal neighbours, the earlier one counts.
      const auto tops = [&](Index step) {
        return at(point) >= at(point + step) && at(point) > at(point - step);
      };
      if (tops(1) && (H == 1 || (tops(H) && tops(H - 1) && tops(H + 1)))) {
        maxima.emplace_back(-at(point), point);
      }
    });
    const Index kept = std::min(most, Index(maxima.size()));
    std::partial_sort(maxima.begin(), maxima.begin() + kept, maxima.end());
    std::vector<Peak> peaks;
    for (Index i = 0; i < kept; i++) {
      const Index point = maxima[i].second;
      const double across = H == 1 ? 0 : vertex(point, H);
      peaks.push_back({location(double(point) + vertex(point, 1), across), at(point)});
    }
    return peaks;
  }

  // The means over boxes that span about `bins` Fourier bins along each axis, and the share of the
  // spectrum in one box. What fills no box is dropped.
  std::pair<std::vector<double>, double> box_means(double bins) const {
    const Index H = layout_->H, S = layout_->N / H;
    const auto points = [&](Index all, Index samples) {
      return std::clamp<Index>(std::llround(bins * double(all) / double(samples)), 1, all);
    };
    const Index tall = points(H, layout_->height), wide = points(S, layout_->width);
    std::vector<double> means;
    for (Index column = 0; column + wide <= S; column += wide) {
      for (Index row = 0; row + tall <= H; row += tall) {
        float sum = 0;
        for (Index a = row; a < row + tall; a++) {
          for (Index b = column; b < column + wide; b++) sum += value(layout_->place_of[b * H + a]);
        }
        means.push_back(double(sum) / double(tall * wide));
      }
    }
    return {means, double(tall * wide) / double(layout_->N)};
  }

 private:
  explicit Periodogram(const Grid& grid)
      : grid_(grid), layout_(SpectrumLayout::of(grid)), storage_(1, layout_->transform.size / 2) {}

  // Each complex vector of the storage holds two real ones.
  Real<float>* power() const { return reinterpret_cast<Real<float>*>(storage_[0]); }
  float value(std::size_t place) const {
    return power()[place / kLanes<float>][place % kLanes<float>];
  }
  float at(Index point) const {
    const Index N = layout_->N, wrapped = point % N;
    return value(layout_->place_of[wrapped < 0 ? wrapped + N : wrapped]);
  }

  // `along` counts points of the helix, and `across` counts its turns.
  Location location(double along, double across) const {
    const double H = double(layout_->H), last = (along + across * H) / double(layout_->N);
    if (grid_.axes == 1) return {last, 0};
    return {layout_->H == 1 ? 0 : along / H - std::floor(along / H), last};
  }

  // The top of a parabola through the square roots of three values, which follows a sinc's main
  // lobe closely. It is counted in steps from the middle one.
  double vertex(Index point, Index step) const {
    const double before = std::sqrt(at(point - step)), after = std::sqrt(at(point + step));
    const double bend = 2 * std::sqrt(double(at(point))) - before - after;
    return bend > 0 ? std::clamp((after - before) / (2 * bend), -0.5, 0.5) : 0;
  }

  // Moves the grid's rows S samples apart, with zeros between. Returns the vectors that they span.
  Index spread_rows(Vector<float>* signal) const {
    const Index height = layout_->height, width = layout_->width, S = layout_->N / layout_->H;
    if (height == 1) return vectors<float>(width);
    const Index length = vectors<float>(height * S);
    for (Index j = height * S; j < length * kLanes<float>; j++) set_sample<float>(signal, j, 0);
    for (Index a = height - 1; a >= 0; a--) {
      for (Index b = S - 1; b >= 0; b--) {
        set_sample<float>(signal, a * S + b, b < width ? sample(signal, a * width + b) : 0);
      }
    }
    return length;
  }

  Grid grid_;
  std::shared_ptr<const SpectrumLayout> layout_;
  Rows<float> storage_;
};

}  // namespace vhl
