// Compiled once per instruction set, with PSIDX_VARIANT naming the table. Include nothing here that has
// inline functions with external linkage: the linker would merge them across sets.
#include "kernels/beliefs.hpp"
#include "kernels/eliminate.hpp"
#include "kernels/fourier.hpp"
#include "kernels/product.hpp"
#include "kernels/rows.hpp"

#define PSIDX_QUOTE(name) #name
#define PSIDX_NAME(name) PSIDX_QUOTE(name)

namespace psidx::kernels {

const Table PSIDX_VARIANT = {PSIDX_NAME(PSIDX_VARIANT),
                             kWidth,
                             kTileChannels,
                             gemm,
                             recur,
                             dots,
                             combine,
                             deflate,
                             eliminate<>,
                             any_beyond,
                             zero_nans,
                             centre<>,
                             describe,
                             compare,
                             copy_rows,
                             fft,
                             cross_spectra,
                             greatest,
                             expect,
                             spread,
                             weigh,
                             temper};

}  // namespace psidx::kernels
