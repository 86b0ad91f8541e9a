//! The emulator of a driven simulator.

use super::Convert;
use crate::dynamic::{drive, heads, member, polynomial, spells, spread};
use crate::format::v3;
use crate::network;

impl Convert<Box<network::Stepper>> for v3::StateNetwork {
    fn store(working: &Box<network::Stepper>) -> Self {
        Convert::<network::StateNetwork>::store(&working.network)
    }

    fn restore(self) -> Box<network::Stepper> {
        Box::new(network::Stepper::new(Convert::<network::StateNetwork>::restore(self)))
    }
}

enums! {
    v3::Stepped = member::Member { Network(member), Polynomial(member) };
}

structs! {
    v3::DynamicEmulator = crate::DynamicEmulator {
        frame, input_span, design, absent, constant, drive, heads, members, spread, report
    };
    v3::Drive = drive::Drive { scaling, reach, taps, spells };
    v3::Spell = spells::Spell { steps, start, low, high };
    v3::Heads = heads::Heads { patterns };
    v3::StateNetwork = network::StateNetwork { setup, push, bend, reach, read, direct };
    v3::Polynomial = polynomial::Polynomial { inputs, drives, lags, products, weights, limit };
    v3::DynamicSpread = spread::Spread {
        weights, usual, extremes, smoothing, freedom, white, patterns, memory, bumps
    };
    v3::DynamicReport = crate::DynamicReport { candidates, held_out, by_time, relative_rmse, noise, longest };
}
