//! The same for the default model.

use super::{Additions, Convert};
use crate::emulator::design::reference::Reference;
use crate::emulator::stack::Stack;
use crate::emulator::wrappers::fidelity::Levels;
use crate::emulator::{self, candidates, wrappers};
use crate::format::check::check_additions;
use crate::format::{v2, v3};
use crate::neighbors::Tree;
use crate::{Result, gp};

impl Convert<Reference> for v2::emulator::Reference {
    fn store(working: &Reference) -> Self {
        let Reference { scales, points, hyper, noise, neighbors, exact, tree: _, factor: _ } =
            working.clone();
        Self {
            scales: Convert::store(&scales),
            points,
            hyper: Convert::store(&hyper),
            noise,
            neighbors,
            exact,
        }
    }

    fn restore(self) -> Reference {
        let Self { scales, points, hyper, noise, neighbors, exact } = self;
        let (tree, factor) = (Tree::new(&points), Default::default());
        Reference {
            scales: scales.restore(),
            points,
            hyper: hyper.restore(),
            noise,
            neighbors,
            exact,
            tree,
            factor,
        }
    }
}

impl Convert<crate::Emulator> for v2::emulator::Emulator {
    fn store(crate::Emulator { levels, failures }: &crate::Emulator) -> Self {
        let Levels { coarsest, level, refinements } = levels;
        let Stack { training, pilot, members, spread, report, layout, patches: _, assumes_even_design: _ } =
            coarsest;
        Self {
            training: Convert::store(training),
            pilot: Convert::store(pilot),
            members: Convert::store(members),
            spread: Convert::store(spread),
            report: Convert::store(report),
            layout: Convert::store(layout),
            level: *level,
            refinements: Convert::store(refinements),
            failures: Convert::store(failures),
        }
    }

    fn restore(self) -> crate::Emulator {
        let coarsest = Stack {
            // Only a model that release 0.1.0 fitted has no such range.
            assumes_even_design: self.report.likely_range.is_none(),
            training: self.training.restore(),
            pilot: self.pilot.restore(),
            members: self.members.restore(),
            patches: Vec::new(),
            spread: self.spread.restore(),
            report: self.report.restore(),
            layout: self.layout.restore(),
        };
        let levels = Levels { coarsest, level: self.level, refinements: self.refinements.restore() };
        crate::Emulator { levels, failures: self.failures.restore() }
    }
}

impl Additions<crate::Emulator> for v3::Emulator {
    fn of(working: &crate::Emulator) -> Self {
        let Stack { members, patches, spread, .. } = &working.levels.coarsest;
        let pupil = |(_, member): &(f64, candidates::Member)| match member {
            candidates::Member::Field(field) => Convert::store(&field.pupil),
            _ => None,
        };
        Self {
            encodings: working.frame().axes.iter().map(|axis| Convert::store(&axis.encoding)).collect(),
            pooling: spread.untested.as_ref().map_or(0.0, |untested| untested.pooling),
            noises: spread.noises.clone(),
            pupils: members.iter().map(pupil).collect(),
            patches: Convert::store(patches),
            filled: working.levels.filled(),
            held_out: Convert::store(&spread.held_out),
        }
    }

    fn add_to(self, working: &mut crate::Emulator) -> Result<()> {
        let Levels { coarsest: stack, refinements, .. } = &mut working.levels;
        check_additions(&self, stack)?;
        let encodings: Vec<_> = self.encodings.restore();
        for runs in refinements.iter_mut().map(|level| &mut level.runs).chain([&mut stack.training.runs]) {
            runs.frame.axes.iter_mut().zip(&encodings).for_each(|(axis, &encoding)| axis.encoding = encoding);
        }
        for ((_, member), pupil) in stack.members.iter_mut().zip(self.pupils) {
            if let candidates::Member::Field(field) = member {
                field.pupil = pupil.restore();
            }
        }
        stack.spread.untested.iter_mut().for_each(|untested| untested.pooling = self.pooling);
        (stack.spread.noises, stack.patches) = (self.noises, self.patches.restore());
        stack.spread.held_out = self.held_out.restore();
        working.levels.set_filled(self.filled)
    }
}

enums! {
    v2::emulator::Member = candidates::Member { Exact(member), Field(member), LowRank(member), Networks(member) };
}

structs! {
    v2::emulator::EmulatorOptions = crate::EmulatorOptions { effort, channels, seed };
    v2::emulator::Training = emulator::prepare::Training { options, runs, noise, known_noise, scatter };
    v2::emulator::Scatter = emulator::prepare::Scatter { centre, departures, most, reach };
    v2::emulator::Pilot = emulator::prepare::Pilot { fits, even_warp, noise_share };
    v2::emulator::Exact = gp::exact::Exact { parts, curves, map };
    v2::emulator::Part = gp::exact::Part { fit, extra };
    v2::emulator::Extra = gp::exact::Extra { directions, leading };
    v2::emulator::Layout = emulator::prepare::Layout { places, cells }, without is_mesh;
    v2::emulator::FieldNetwork = candidates::field::FieldNetwork { gain, layers, heads, offset, unseen };
    v2::emulator::Field = candidates::field::Field { centred, warp, layout, networks, residual }, without pupil;
    v3::Patch = emulator::stack::Patch { outputs, gp };
    v2::emulator::LowRank = candidates::low_rank::LowRank { fit };
    v2::emulator::Networks = candidates::networks::Networks { warp, gain, layers, projection };
    v2::emulator::Correction = candidates::correction::Correction { trend, points, hyper, sizes } tree from points;
    v2::emulator::Corrected<v2::emulator::LowRank> = candidates::trend::Corrected<candidates::low_rank::LowRank> {
        trend, curves, correction
    };
    v2::emulator::Corrected<v2::emulator::Networks> = candidates::trend::Corrected<candidates::networks::Networks> {
        trend, curves, correction
    };
    v2::emulator::Rule = emulator::spread::Rule { rounding, outside };
    v2::emulator::Untested = emulator::spread::Untested { tested, amplitude, skill, between, far, levels, star }, without mean_prior, pooling;
    v2::emulator::Star = emulator::design::star::Star { centre, pairs };
    v2::emulator::Pair = emulator::design::star::Pair { inputs, weight };
    v2::emulator::Spread = emulator::spread::Spread {
        checked, reference, sizes, typical, prior, scatter, untested, noise, coefficients, freedom,
        patterns, alone, rule
    }, without mean_sizes, noises, filled, held_out;
    v3::HeldOut = emulator::spread::HeldOut { points, errors, deviations };
    v2::emulator::Candidate = crate::Candidate { name, relative_rmse, weight };
    v2::emulator::EmulatorReport = crate::EmulatorReport {
        candidates, held_out, relative_rmse, coverage, coverage_50, noise, jitter, likely_range, groups, untested,
        unseen_pairs
    };
    v2::emulator::Refinement = wrappers::fidelity::Refinement {
        level, runs, ratio, offset, fit, amplitude, noise, report
    }, without filled;
    v2::emulator::Classifier = wrappers::failures::Classifier { fit, mean, odds };
    v2::emulator::Failures = wrappers::failures::Failures { x, failed, classifier };
}
