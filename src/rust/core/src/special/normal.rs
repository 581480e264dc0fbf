//! The standard normal distribution.

use std::f64::consts::FRAC_1_SQRT_2;

pub const LN_SQRT_2PI: f64 = 0.918_938_533_204_672_8;

/// Below this ln Φ comes from a continued fraction, well before Φ underflows near -38.
const FAR_TAIL: f64 = -30.0;

/// More than enough for that fraction to be exact to rounding so far out.
const FRACTION_TERMS: i32 = 12;

/// How far from a half Acklam's central approximation was fitted.
const CENTRAL_REACH: f64 = 0.475_75;

pub fn pnorm(x: f64) -> f64 {
    0.5 * libm::erfc(-x * FRAC_1_SQRT_2)
}

/// ln Φ(x), accurate in both tails.
pub fn ln_pnorm(x: f64) -> f64 {
    if x.is_nan() {
        x
    } else if x > 0.0 {
        (-pnorm(-x)).ln_1p()
    } else if x > FAR_TAIL {
        pnorm(x).ln()
    } else {
        // Laplace's continued fraction for the ratio of density to tail.
        let ratio = (1..=FRACTION_TERMS).rev().fold(-x, |rest, k| -x + f64::from(k) / rest);
        -0.5 * x * x - LN_SQRT_2PI - ratio.ln()
    }
}

/// The quantile to nine digits, for `p` strictly between 0 and 1, by Acklam's rational approximation.
#[inline]
pub fn quick_qnorm(p: f64) -> f64 {
    const CENTRE: [[f64; 6]; 2] = [
        [
            -39.696_830_286_653_76,
            220.946_098_424_520_5,
            -275.928_510_446_968_7,
            138.357_751_867_269,
            -30.664_798_066_147_16,
            2.506_628_277_459_239,
        ],
        [
            -54.476_098_798_224_06,
            161.585_836_858_040_9,
            -155.698_979_859_886_6,
            66.801_311_887_719_72,
            -13.280_681_552_885_72,
            1.0,
        ],
    ];
    const TAIL: [[f64; 6]; 2] = [
        [
            -7.784_894_002_430_293e-3,
            -0.322_396_458_041_136_5,
            -2.400_758_277_161_838,
            -2.549_732_539_343_734,
            4.374_664_141_464_968,
            2.938_163_982_698_783,
        ],
        [
            0.0,
            7.784_695_709_041_462e-3,
            0.322_467_129_070_039_8,
            2.445_134_137_142_996,
            3.754_408_661_907_416,
            1.0,
        ],
    ];
    let ratio = |parts: &[[f64; 6]; 2], x: f64| {
        let [top, bottom] = parts.map(|c| c.iter().fold(0.0, |sum, c| sum * x + c));
        top / bottom
    };
    let offset = p - 0.5;
    if offset.abs() <= CENTRAL_REACH {
        offset * ratio(&CENTRE, offset * offset)
    } else {
        ratio(&TAIL, (-2.0 * p.min(1.0 - p).ln()).sqrt()).copysign(offset)
    }
}

pub fn qnorm(p: f64) -> f64 {
    if p > 0.5 {
        return -qnorm(1.0 - p);
    }
    if p == 0.0 {
        return f64::NEG_INFINITY;
    }
    // One Newton step on ln Φ doubles the digits.
    let x = quick_qnorm(p);
    let ln_p = ln_pnorm(x);
    x - (ln_p - p.ln()) * (ln_p + 0.5 * x * x + LN_SQRT_2PI).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_invert_probabilities() {
        for i in -3600..300 {
            let x = f64::from(i) / 100.0;
            assert!((qnorm(pnorm(x)) - x).abs() < 1e-12);
            assert!((quick_qnorm(pnorm(x)) - x).abs() < 2e-9 * x.abs().max(1.0));
        }
    }

    #[test]
    fn the_far_tail_continues_the_near_one() {
        assert!((ln_pnorm(-35.0) - pnorm(-35.0).ln()).abs() < 1e-12);
    }
}
