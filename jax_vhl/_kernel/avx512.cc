// The kernel for AVX-512. A library of its own keeps these instructions out of shared inline code.
#include "binding.h"
#include "direct/binding.h"
#include "triangular.h"

static_assert(vhl::kVectorBytes == 64, "setup.py has the flags for this file.");
