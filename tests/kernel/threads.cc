// The kernel's scheduler on real threads, for the thread sanitizer. `.ci/check-kernel` runs it.
#include <cstdio>
#include <random>

#include "../../jax_vhl/_kernel/compliance.h"
#include "../../jax_vhl/_kernel/direct/derivative.h"
#include "../../jax_vhl/_kernel/direct/fit.h"
#include "../../jax_vhl/_kernel/solve.h"

using vhl::Complex;
using vhl::Index;

// Stands for XLA's pool, whose helpers may start late, or be run on the spot.
class Pool {
 public:
  ~Pool() {
    for (std::thread& thread : threads_) thread.join();
  }

  const vhl::Schedule schedule = [this](std::function<void()> help) {
    const int turn = turns_++;
    if (turn % 5 == 4) return help();
    const std::lock_guard<std::mutex> lock(mutex_);
    threads_.emplace_back([=] {
      std::this_thread::sleep_for(std::chrono::microseconds(turn % 3 * 500));
      help();
    });
  };

 private:
  std::atomic<int> turns_{0};
  std::mutex mutex_;
  std::vector<std::thread> threads_;
};

// Two sources under a random basis of two functions, with a little noise.
struct Measurement {
  explicit Measurement(vhl::Shape shape) : y(shape.n), B(shape.s * shape.n) {
    std::mt19937 random;
    std::normal_distribution<double> normal;
    for (Complex& entry : B) entry = {normal(random), normal(random)};
    for (Index j = 0; j < shape.n; j++) {
      y[j] = std::polar(1.0, 0.7 * j) * B[2 * j] + std::polar(2.0, 2.1 * j) * B[2 * j + 1];
      y[j] += 0.01 * Complex(normal(random), normal(random));
    }
  }

  std::vector<Complex> y, B;
};

// Solves each trial on the lift and applies K to its X. Returns the moves.
std::vector<Complex> run_lifted(vhl::Shape shape, Index trials, Index threads) {
  const Index size = shape.s * shape.n;
  const Measurement data(shape);
  const std::vector<Complex>&y = data.y, &B = data.B;
  std::vector<Complex> moves(trials * size);
  vhl::Options options{};
  options.axes = shape.height > 1 ? 2 : 1, options.rank = shape.r, options.max_steps = 4;
  options.data_weight = 1, options.is_scaled_cg = shape.height > 1;
  options.hankel = options.whiten = options.project = true;
  const Complex identity[] = {1, 0, 0, 1};
  Pool pool;
  const auto task = [&](Index k, vhl::Team& team) {
    std::vector<Complex> X(size), M(shape.M_size());
    const vhl::Trial<double> trial{y.data(), B.data(), nullptr, nullptr, {}, X.data(), M.data()};
    vhl::Solver<double>(shape, options, trial, team).run();
    vhl::apply_compliance<double>(shape, options, {y.data(), B.data(), identity, M.data()},
                                  X.data(), 1e-6, moves.data() + k * size, team);
  };
  vhl::share_trials(trials, shape.n * shape.rows(), threads, pool.schedule, task);
  return moves;
}

// Fits each trial directly and differentiates the fit. Returns the cotangents of y.
std::vector<Complex> run_direct(vhl::Shape shape, Index trials, Index threads) {
  const Measurement data(shape);
  const Index axes = shape.height > 1 ? 2 : 1;
  const vhl::Grid grid(shape, axes);
  std::vector<Complex> cotangents(trials * shape.n);
  Pool pool;
  const auto task = [&](Index k, vhl::Team& team) {
    const vhl::DirectTrial<double> trial{data.y.data(), data.B.data(), nullptr, nullptr, nullptr};
    const vhl::DirectAnswer answer = vhl::fit_directly(grid, trial, 4, team);
    std::vector<double> tau(shape.r * axes);
    std::vector<Complex> coefficients(shape.s * shape.r);
    for (Index i = 0; i < shape.r; i++) {
      const vhl::SourceEstimate& source = answer.sources.at(i);
      for (Index axis = 0; axis < axes; axis++) tau[i * axes + axis] = source.tau[axis];
      for (Index l = 0; l < shape.s; l++) coefficients[l * shape.r + i] = source.coefficients[l];
    }
    const vhl::Minimum<double> at{trial.y, trial.B, nullptr, tau.data(), coefficients.data()};
    vhl::Linearisation<double>(grid, at, team)
        .pull_back(tau.data(), coefficients.data(), cotangents.data() + k * shape.n, nullptr);
  };
  vhl::share_trials(trials, shape.n * shape.rows(), threads, pool.schedule, task);
  return cotangents;
}

int main() {
  for (const vhl::Shape shape : {vhl::Shape(1, 9000, 2, 2), vhl::Shape(90, 101, 2, 2)}) {
    for (const Index trials : {1, 5}) {
      for (const auto run : {run_lifted, run_direct}) {
        const auto alone = run(shape, trials, 1);
        if (std::abs(alone.back()) > 0 && alone == run(shape, trials, 4)) continue;
        std::puts("Threads changed the answer.");
        return 1;
      }
    }
  }
  std::puts("The scheduler passed.");
}
