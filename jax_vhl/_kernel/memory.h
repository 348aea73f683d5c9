// Rows of vectors, in memory that is reused from one solve to the next.
#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <cstring>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include "vectors.h"

namespace vhl {

// Fresh pages cost a fault each, which would be a fifth of a long solve. So large blocks are kept.
class Recycler {
 public:
  static void* take(std::size_t bytes) {
    if (bytes >= kLarge) {
      Recycler& self = instance();
      const std::lock_guard<std::mutex> lock(self.mutex_);
      for (Block& block : self.blocks_) {
        if (block.bytes != bytes) continue;
        self.kept_ -= bytes;
        return std::exchange(block, {}).data;
      }
    }
    void* data = nullptr;
    if (posix_memalign(&data, bytes >= kHugePage ? kHugePage : 64, bytes)) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (bytes >= kHugePage) madvise(data, bytes, MADV_HUGEPAGE);
#endif
    return data;
  }

  static void give(void* data, std::size_t bytes) noexcept {
    if (bytes < kLarge || bytes > kMostKept / 4) return std::free(data);
    Recycler& self = instance();
    const std::lock_guard<std::mutex> lock(self.mutex_);
    do {  // The oldest blocks make room.
      self.newest_ = (self.newest_ + 1) % kBlocks;
      const Block old = std::exchange(self.blocks_[self.newest_], {});
      self.kept_ -= old.bytes;
      std::free(old.data);
    } while (self.kept_ + bytes > kMostKept);
    self.blocks_[self.newest_] = {data, bytes};
    self.kept_ += bytes;
  }

 private:
  static constexpr std::size_t kLarge = 1 << 16, kHugePage = 1 << 21, kMostKept = 1 << 28;
  static constexpr int kBlocks = 64;
  struct Block {
    void* data;
    std::size_t bytes;
  };

  // Never destroyed, since threads give blocks back as the process ends.
  static Recycler& instance() {
    static Recycler* self = new Recycler();
    return *self;
  }

  std::mutex mutex_;
  Block blocks_[kBlocks] = {};
  int newest_ = 0;
  std::size_t kept_ = 0;
};

// Not initialised.
template <class T>
class Rows {
 public:
  // Long rows are set a little apart, or their samples would compete for the same lines of cache.
  Rows(Index count, Index length)
      : stride(length < 32 ? length : length + 3), data_(allocate(count, stride)) {}

  VHL_INLINE Vector<T>* operator[](Index row) const { return data_.get() + row * stride; }

  Index stride;

 private:
  struct Release {
    std::size_t bytes;
    void operator()(Vector<T>* data) const { Recycler::give(data, bytes); }
  };
  using Owner = std::unique_ptr<Vector<T>, Release>;

  static Owner allocate(Index count, Index stride) {
    if (double(count) * double(stride) > 1e15) throw std::bad_alloc();
    const std::size_t bytes = std::max<Index>(count * stride, 1) * sizeof(Vector<T>);
    void* data = Recycler::take(bytes);
#ifdef VHL_POISON  // In tests, to read what was never written gives NaN.
    std::memset(data, 0xff, bytes);
#endif
    return Owner(static_cast<Vector<T>*>(data), Release{bytes});
  }

  Owner data_;
};

}  // namespace vhl
