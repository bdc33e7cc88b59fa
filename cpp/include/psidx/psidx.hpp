// All of the public API but the Eigen adapters, which are in psidx/eigen.hpp.
#pragma once

#include "psidx/compare.hpp"
#include "psidx/cross_validate.hpp"
#include "psidx/decode.hpp"
#include "psidx/drift.hpp"
#include "psidx/errors.hpp"
#include "psidx/export.hpp"
#include "psidx/fit.hpp"
#include "psidx/isa.hpp"
#include "psidx/modes.hpp"
#include "psidx/online.hpp"
#include "psidx/select.hpp"
#include "psidx/shifted.hpp"
#include "psidx/simulate.hpp"
#include "psidx/steps.hpp"
#include "psidx/tune.hpp"
#include "psidx/uncertainty.hpp"
