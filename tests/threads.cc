// The kernel's scheduler on real threads, for the thread sanitizer. `.ci/check-kernel` runs it.
#include <cstdio>
#include <random>

#include "../jax_vhl/_kernel/compliance.h"
#include "../jax_vhl/_kernel/solve.h"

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

// Solves each trial and applies K to its X. Returns the moves.
std::vector<Complex> run(vhl::Shape shape, bool is_scaled_cg, Index trials, Index threads) {
  const Index size = shape.s * shape.n;
  std::mt19937 random;
  std::normal_distribution<double> normal;
  std::vector<Complex> y(shape.n), B(size), moves(trials * size);
  for (Complex& entry : B) entry = {normal(random), normal(random)};
  for (Index j = 0; j < shape.n; j++) {
    y[j] = std::polar(1.0, 0.7 * j) * B[2 * j] + std::polar(2.0, 2.1 * j) * B[2 * j + 1];
  }
  vhl::Options options{};
  options.axes = shape.height > 1 ? 2 : 1, options.rank = shape.r, options.max_steps = 4;
  options.data_weight = 1, options.is_scaled_cg = is_scaled_cg;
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

int main() {
  for (const vhl::Shape shape : {vhl::Shape(1, 3000, 2, 2), vhl::Shape(50, 61, 2, 2)}) {
    for (const Index trials : {1, 5}) {
      const bool is_scaled_cg = shape.height > 1;
      const auto alone = run(shape, is_scaled_cg, trials, 1);
      if (std::abs(alone.back()) > 0 && alone == run(shape, is_scaled_cg, trials, 4)) continue;
      std::puts("Threads changed the answer.");
      return 1;
    }
  }
  std::puts("The scheduler passed.");
}
