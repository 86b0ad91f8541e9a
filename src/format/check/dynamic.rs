//! The emulator of a driven simulator.

use super::{Check, check_scaled_frame, is_finite, require, shape};
use crate::dynamic::spread::SIGNS;
use crate::format::v3;
use crate::network::BANK;
use crate::numeric::lanes::WIDE;
use crate::{Matrix, Result};

/// Far more delays, lags or bumps than any fit gives.
const MOST: usize = 1 << 12;

impl Check for v3::New<v3::DynamicEmulator> {
    fn check(&self) -> Result<()> {
        let v3::DynamicEmulator { frame, design, absent, constant, drive, heads, members, spread, .. } =
            &self.model;
        let outputs = check_scaled_frame(frame, &self.encodings, design)?;
        let (inputs, forcings, count) = (frame.axes.len(), drive.reach.rows(), heads.patterns.cols());
        require!("the units":
            absent.iter().chain(constant).all(|&c| c < outputs),
            (1..=WIDE).contains(&count) && (heads.patterns.rows() == outputs || shape(&heads.patterns) == (0, outputs)),
        );
        require!("the forcing":
            forcings > 0 && drive.reach.cols() == 3 && is_finite(&drive.reach),
            [drive.scaling.centre.len(), drive.scaling.scale.len()] == [forcings; 2],
            [0, forcings].contains(&drive.spells.len()),
            drive.spells.iter().all(|own| own.steps > 0 && [own.start, own.low, own.high].iter().all(|v| v.is_finite())),
            drive.taps.iter().all(|&(forcing, delay)| forcing < forcings && delay < MOST),
        );
        require!("the spread":
            shape(&spread.weights) == (outputs, SIGNS),
            shape(&spread.extremes) == (outputs, 2) && is_finite(&spread.extremes),
            [spread.usual.len(), spread.white.len(), spread.patterns.cols()] == [outputs; 3],
            spread.memory > 0 && (2..MOST).contains(&spread.bumps) && spread.freedom > 2.0,
        );
        require!("the members": !members.is_empty());
        members.iter().try_for_each(|member| check_member(member, inputs, drive.taps.len(), count))
    }
}

fn check_member(member: &v3::Stepped, inputs: usize, drives: usize, heads: usize) -> Result<()> {
    match member {
        v3::Stepped::Network(v3::StateNetwork { setup, push, bend, read, direct, .. }) => {
            let (n, u) = (push.rows(), drives + inputs + 1);
            let is_network = |layers: &[Matrix], outputs: usize| {
                let wanted = |k: usize| {
                    (
                        if k + 1 == layers.len() { outputs } else { WIDE },
                        if k == 0 { n + u } else { WIDE + 1 },
                    )
                };
                layers.len() > 1 && layers.iter().enumerate().all(|(k, layer)| shape(layer) == wanted(k))
            };
            require!("a network":
                (1..=WIDE).contains(&n) && n.is_multiple_of(BANK),
                [setup, push, direct].map(shape) == [(2 * n, inputs + 1), (n, u), (heads, n + u)],
                is_network(bend, n) && is_network(read, heads),
            );
        }
        v3::Stepped::Polynomial(own) => {
            require!("a polynomial": (own.inputs, own.drives) == (inputs, drives) && own.lags < MOST);
            let variables = 1 + own.lags * (heads + drives + 1) + drives + inputs;
            require!("a polynomial":
                shape(&own.weights) == (heads, variables + own.products.len()),
                own.products.iter().enumerate().all(|(k, &(a, b))| a.max(b) < variables + k),
            );
        }
    }
    Ok(())
}
