//! From the records of version 1 to those of version 2.
//!
//! The numbers here are the constants that release 0.1.0 had in its code. They never follow later tuning.

use super::{v1, v2};

/// A record, and its form in the next version.
pub(super) trait Migrate {
    type Next;

    fn migrate(self) -> Self::Next;
}

impl Migrate for v1::Frame {
    type Next = v2::Frame;

    fn migrate(self) -> v2::Frame {
        let Self { inputs, axes, centre, scale } = self;
        let links = vec![v2::Link::Scaling(v2::Scaling { centre, scale })];
        v2::Frame { inputs, axes, map: v2::OutputMap { links } }
    }
}

impl Migrate for v1::Runs {
    type Next = v2::Runs;

    fn migrate(self) -> v2::Runs {
        let Self { frame, x, y, origin, given, replicates, scatter } = self;
        v2::Runs { frame: frame.migrate(), x, y, origin, given, replicates, scatter }
    }
}

impl Migrate for v1::gp::Plan {
    type Next = v2::gp::Plan;

    fn migrate(self) -> Self::Next {
        let Self { start, lengthscale, isotropic, nugget, tolerance } = self;
        v2::gp::Plan {
            start,
            lengthscale,
            isotropic,
            nugget,
            stop: v2::gp::Stop { tolerance, iterations: 100 },
        }
    }
}

impl Migrate for v1::gp::Gp {
    type Next = v2::gp::Gp;

    fn migrate(self) -> Self::Next {
        v2::gp::Gp { runs: self.runs.migrate(), plan: self.plan.migrate(), posterior: self.posterior }
    }
}

impl Migrate for v1::gp::SvdGp {
    type Next = v2::gp::SvdGp;

    fn migrate(self) -> Self::Next {
        let Self { options, frame, singular_values, curves, white_variance, fits } = self;
        v2::gp::SvdGp { options, frame: frame.migrate(), singular_values, curves, white_variance, fits }
    }
}

impl Migrate for v1::gp::LocalSvdGp {
    type Next = v2::gp::LocalSvdGp;

    fn migrate(self) -> Self::Next {
        let Self { options, sizes, refit_every, runs, tree: _ } = self;
        let nugget = v2::gp::Range { start: 1e-3, low: 1e-8, high: 100.0, rate: None };
        let tuning = v2::gp::Tuning { start: 0.5, reach: 1e3, nugget, iterations: 100, interim_slack: 30.0 };
        v2::gp::LocalSvdGp { options, sizes, refit_every, runs: runs.migrate(), tuning }
    }
}

impl Migrate for v1::gp::LocalGp {
    type Next = v2::gp::LocalGp;

    fn migrate(self) -> Self::Next {
        let Self { options, runs, plan, tree: _, directions, bounds } = self;
        let probing = v2::gp::Probing { probes: 8, snaps: 8, share: 0.1 };
        v2::gp::LocalGp { options, runs: runs.migrate(), plan: plan.migrate(), directions, bounds, probing }
    }
}

impl Migrate for v1::fields::MultiOutputGp {
    type Next = v2::fields::MultiOutputGp;

    fn migrate(self) -> Self::Next {
        use v2::fields::{Domain, Factor, GridAxis, Problem};

        let Self { problem, estimate, averaged, chains } = self;
        let v1::fields::Problem { domain, trend, approximation, factors, regression, parameters } = problem;
        let axis =
            |v1::fields::GridAxis { role, frame, points }| GridAxis { role, frame: frame.migrate(), points };
        let domain =
            Domain { frame: domain.frame.migrate(), axes: domain.axes.into_iter().map(axis).collect() };
        let factor = |v1::fields::Factor { columns, family, points, order, blocks, knots, tree: _ }| Factor {
            columns,
            family,
            points,
            order,
            blocks,
            knots,
        };
        let factors = factors.into_iter().map(factor).collect();
        let problem =
            Problem { domain, trend, approximation, factors, regression, parameters, most_sources: 128 };
        v2::fields::MultiOutputGp { problem, estimate, averaged, chains }
    }
}

impl Migrate for v1::emulator::Member {
    type Next = v2::emulator::Member;

    fn migrate(self) -> Self::Next {
        use v1::emulator::Trend;
        use v2::emulator::{Corrected, Correction, Exact, LowRank, Member};

        let Self { trend, curves, correction, root } = self;
        let correction = correction.map(|v1::emulator::Correction { trend, points, tree: _, hyper }| {
            let sizes = v2::gp::Neighborhood { n_neighbors: 48, n_start: 8, n_candidates: 192 };
            Correction { trend, points, hyper, sizes }
        });
        let root = root.map(|v1::emulator::Root { margin, sign, floor, centre }| {
            v2::Link::Root(v2::Root { square_roots: 2, margin, sign, floor, centre })
        });
        match trend {
            Trend::Exact(fits) => Member::Exact(Exact {
                fits,
                curves,
                map: v2::OutputMap { links: root.into_iter().collect() },
            }),
            Trend::LowRank(fit) => Member::LowRank(Corrected { trend: LowRank { fit }, curves, correction }),
            Trend::Networks(trend) => Member::Networks(Corrected { trend, curves, correction }),
        }
    }
}

impl Migrate for v1::emulator::Spread {
    type Next = v2::emulator::Spread;

    fn migrate(self) -> Self::Next {
        v2::emulator::Spread {
            checked: self.witnesses,
            points: self.points,
            sizes: self.sizes,
            typical: self.typical,
            prior: self.prior,
            scatter: self.scatter,
            hyper: self.hyper,
            coefficients: self.coefficients,
            freedom: Some(self.freedom).filter(|&freedom| freedom != f64::INFINITY),
            patterns: self.patterns,
            alone: self.alone,
            rule: v2::emulator::Rule { neighbors: 32, rounding: 1e-13, outside: (0.1, 4.0) },
        }
    }
}

impl Migrate for v1::emulator::Emulator {
    type Next = v2::emulator::Emulator;

    fn migrate(self) -> Self::Next {
        let v1::emulator::Training { options, runs, noise, known_noise } = self.training;
        v2::emulator::Emulator {
            training: v2::emulator::Training { options, runs: runs.migrate(), noise, known_noise },
            pilot: self.pilot,
            members: self.members.into_iter().map(|(weight, member)| (weight, member.migrate())).collect(),
            spread: self.spread.migrate(),
            report: self.report,
        }
    }
}
