//! Run-time choice of vector instructions.
//!
//! Hot loops are plain Rust over fixed-width [`Lanes`](super::lanes::Lanes). [`dispatch!`] compiles such a
//! loop once for each instruction set and runs the best that the CPU offers. Whatever it calls must be
//! `#[inline(always)]`, or that code is compiled for the baseline CPU alone.

use std::sync::LazyLock;

/// An instruction set, with pulp's proof that the CPU has it.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Isa {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
}

impl Isa {
    /// Every set that this CPU offers, the best last.
    pub fn available() -> Vec<Self> {
        let sets = [
            Some(Self::Scalar),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V4::try_new().map(Self::Avx512),
            #[cfg(target_arch = "aarch64")]
            pulp::aarch64::Neon::try_new().map(Self::Neon),
        ];
        sets.into_iter().flatten().collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Scalar => "scalar",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
        }
    }

    /// The set that `DYNAGP_SIMD` names if the CPU has it, and otherwise the best.
    #[inline]
    pub fn current() -> Self {
        static CHOSEN: LazyLock<Isa> = LazyLock::new(|| {
            let (sets, wanted) = (Isa::available(), std::env::var("DYNAGP_SIMD").unwrap_or_default());
            sets.iter().copied().find(|set| set.name() == wanted).unwrap_or(sets[sets.len() - 1])
        });
        *CHOSEN
    }
}

/// Evaluates an expression with the current instruction set enabled. The named constant says whether that
/// set has a fused multiply-add, and is passed on to [`fma`].
macro_rules! dispatch {
    ($fused:ident => $body:expr) => {{
        use $crate::numeric::simd::Isa;
        match Isa::current() {
            Isa::Scalar => $crate::numeric::simd::dispatch!(@on pulp::Scalar::new(), $fused = false, $body),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2(proof) => $crate::numeric::simd::dispatch!(@on proof, $fused = true, $body),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512(proof) => $crate::numeric::simd::dispatch!(@on proof, $fused = true, $body),
            #[cfg(target_arch = "aarch64")]
            Isa::Neon(proof) => $crate::numeric::simd::dispatch!(@on proof, $fused = true, $body),
        }
    }};
    (@on $proof:expr, $fused:ident = $value:literal, $body:expr) => {{
        #[allow(dead_code)]
        const $fused: bool = $value;
        pulp::Simd::vectorize($proof, #[inline(always)] || $body)
    }};
}
pub(crate) use dispatch;

/// `a·b + c`. Without the instruction, `mul_add` would be a slow library call.
#[inline(always)]
pub(crate) fn fma<const F: bool>(a: f64, b: f64, c: f64) -> f64 {
    if F { a.mul_add(b, c) } else { a * b + c }
}
