// Shares loops between the calling thread and helpers borrowed from XLA's pool.
//
// The caller never waits for a helper to start, so a busy pool cannot hang it. Work is cut into the
// same tasks whoever runs them, so that the result does not depend on the threads.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <memory>
#include <thread>

#include "vectors.h"

namespace vhl {

using Schedule = std::function<void(std::function<void()>)>;

class Team {
 public:
  Team(int helpers, const Schedule& schedule) : size_(helpers + 1) {
    if (helpers == 0) return;
    board_ = std::make_shared<Board>();
    const auto caller = std::this_thread::get_id();
    try {
      for (int worker = 1; worker <= helpers; worker++) {
        schedule([board = board_, worker, caller] {
          // With no room in the pool, XLA runs this on the spot.
          if (std::this_thread::get_id() != caller) board->help(worker);
        });
      }
    } catch (const std::bad_alloc&) {  // The caller does the work of those that are missing.
    }
  }
  Team(const Team&) = delete;
  ~Team() {
    if (board_) board_->is_closed = true;
  }

  int size() const { return size_; }

  // Calls task(i, worker) for each i below count. It must not throw. After the last loop the
  // helpers leave as soon as nothing is left to take.
  template <class Task>
  void run(Index count, const Task& task, bool is_last = false) {
    const Call call = [](const void* task, Index i, int worker) {
      (*static_cast<const Task*>(task))(i, worker);
    };
    if (board_) return board_->run(count, call, &task, is_last);
    for (Index i = 0; i < count; i++) call(&task, i, 0);
  }

 private:
  using Call = void (*)(const void*, Index, int);

  struct Board {
    void run(Index count, Call new_call, const void* new_task, bool is_last) {
      call = new_call, task = new_task, done = 0;
      open = std::uint64_t(count);
      if (is_last) is_closed = true;
      while (take(0)) continue;
      for (Index waits = 0; done.load(std::memory_order_acquire) < count; waits++) wait(waits);
    }

    void help(int worker) {
      for (Index waits = 0;; waits++) {
        const bool was_closed = is_closed;
        if (take(worker)) {
          waits = 0;
        } else if (was_closed) {
          return;
        } else {
          wait(waits);
        }
      }
    }

    // The caller takes from the front and helpers from the back, so each keeps its data in cache.
    bool take(int worker) {
      std::uint64_t seen = open.load(std::memory_order_relaxed);
      while (true) {
        const Index front = seen >> 32, back = seen & 0xffffffff;
        if (front == back) return false;
        if (!open.compare_exchange_weak(seen, worker ? seen - 1 : seen + (1ull << 32))) continue;
        call(task, worker ? back - 1 : front, worker);
        done.fetch_add(1, std::memory_order_release);
        return true;
      }
    }

    static void wait(Index waits) {
      if (waits > 20000) return std::this_thread::sleep_for(std::chrono::microseconds(50));
      if (waits > 2000) return std::this_thread::yield();
#if defined(__x86_64__)
      __builtin_ia32_pause();
#endif
    }

    alignas(64) std::atomic<std::uint64_t> open{0};  // the first and the end of the untaken tasks
    Call call = nullptr;
    const void* task = nullptr;
    std::atomic<bool> is_closed{false};
    alignas(64) std::atomic<Index> done{0};
  };

  int size_;
  std::shared_ptr<Board> board_;
};

// From this many entries in a solve's spectra, it pays to share the solve between threads.
constexpr Index kSharedFrom = 1 << 14;
constexpr Index kMostHelpers = 3;

// Calls task(trial, team) for each trial. Threads share the trials, or else one long solve. Returns
// false if memory ran out.
template <class Task>
bool share_trials(Index trials, Index entries, Index threads, const Schedule& schedule,
                  const Task& task) {
  std::atomic<bool> is_out_of_memory{false};
  const auto guarded = [&](const auto& work) {
    try {
      if (!is_out_of_memory) work();
    } catch (const std::exception&) {  // Only allocations throw.
      is_out_of_memory = true;
    }
  };
  const Index spare = std::max<Index>(threads - 1, 0);
  const int helpers =
      entries >= kSharedFrom && trials == 1 ? int(std::min(spare, kMostHelpers)) : 0;
  const auto one = [&](Index trial, int) {
    guarded([&] {
      Team team(helpers, schedule);
      task(trial, team);
    });
  };
  guarded(
      [&] { Team(int(std::clamp<Index>(trials - 1, 0, spare)), schedule).run(trials, one, true); });
  return !is_out_of_memory;
}

}  // namespace vhl
