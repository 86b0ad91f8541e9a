//! The greedy search for a local design: add the candidate that most lowers the variance at the target.
//!
//! For each candidate we keep its whitened column `w = L⁻¹k`, its conditional variance `v` and its conditional
//! covariance `c` with the target. Adding it would lower the target's variance by `c²/v`. After a run is
//! added, each candidate needs one new correlation and k multiply-adds. Candidates lie along the lanes.
//!
//! The J-criterion is a weighted sum of that gain over several [`Track`]s; ALC is the case of one.

use crate::gp::posterior::{Hyper, Posterior};
use crate::kernel::{Correlation, Points};
use crate::numeric::cholesky::Cholesky;
use crate::numeric::lanes::{Lanes, NARROW, Strip, WIDE, dot};
use crate::numeric::matrix::Matrix;
use crate::numeric::simd::dispatch;

/// Conditional variances below this are rounding error.
pub(super) const LEAST_VARIANCE: f64 = 1e-13;

/// One GP conditioned on the runs chosen so far, as the target sees it.
#[derive(Debug, Default)]
pub(crate) struct Track {
    pub(super) correlation: Correlation,
    pub(super) nugget: f64,
    pub(super) factor: Cholesky,
    /// `L⁻¹k` of the target.
    pub(super) target: Vec<f64>,
    /// This GP's weight in the criterion.
    weight: f64,
    pub(super) screen: Screen,
}

impl Track {
    /// Whether this is `posterior` on the present candidates. A fit takes logarithms and undoes them, which rounds.
    fn follows(&self, posterior: &Posterior) -> bool {
        let same = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-14 * a;
        !self.screen.variance.is_empty()
            && self.factor.order() == posterior.factor.order()
            && same((&self.nugget, &posterior.diagonal_term()))
            && self.correlation.weights.iter().zip(&posterior.hyper.correlation.weights).all(same)
    }
}

/// A track's view of the candidates.
#[derive(Debug, Default)]
pub(super) struct Screen {
    /// Row `k` of `w` for a panel of candidates is `whitened[panel·capacity + k]`.
    whitened: Vec<Strip>,
    /// Empty while the screen belongs to other candidates or another GP.
    pub variance: Vec<Strip>,
    pub covariance: Vec<Strip>,
    /// The scaled squared distance from the target.
    reach: Vec<Strip>,
    pub capacity: usize,
    /// The chosen runs that have been taken into account.
    pub rows: usize,
}

impl Screen {
    /// The view before any run is chosen.
    fn reset(&mut self, correlation: &Correlation, nugget: f64, candidates: &Points<WIDE>, capacity: usize) {
        let panels = candidates.panels();
        (self.capacity, self.rows) = (capacity, 0);
        self.whitened.resize(self.whitened.len().max(panels * capacity), Strip::ZERO);
        self.variance.resize(panels, Lanes([1.0 + nugget; WIDE]));
        self.reach.resize(panels, Strip::ZERO);
        dispatch!(F => {
            for (panel, reach) in self.reach.iter_mut().enumerate() {
                let mut sum = Strip::ZERO;
                for (offset, &weight) in candidates.panel(panel).iter().zip(&correlation.weights) {
                    sum = sum.plus_product::<F>(&offset.scaled(weight), offset);
                }
                *reach = sum;
            }
            self.covariance.clone_from(&self.reach);
            correlation.kernel.apply::<F>(&mut self.covariance);
        });
    }

    #[inline(always)]
    pub fn panel(&self, panel: usize) -> &[Strip] {
        &self.whitened[panel * self.capacity..][..self.rows]
    }
}

/// The design so far and the candidates for it. One serves any number of targets without allocating again.
#[derive(Debug, Default)]
pub(crate) struct Greedy {
    pub(super) target: Vec<f64>,
    /// The runs chosen, in order, and their offsets from the target.
    pub chosen: Vec<usize>,
    pub(super) offsets: Matrix,
    /// The run behind each candidate, and the candidates' offsets from the target.
    pub(super) rows: Vec<usize>,
    pub(super) candidates: Points<WIDE>,
    /// Zero for a candidate that may be chosen; minus infinity for one that is used, and for padding.
    barred: Vec<Strip>,
    pub(super) scores: Vec<Strip>,
    pub(super) tracks: Vec<Track>,
    active: usize,
    size: usize,
    /// What multiplies each candidate's nugget. Empty means ones.
    noise: Vec<f64>,
    /// Scratch: one candidate's values; and for each new run, the terms of its distance that are linear in a candidate.
    column: Vec<f64>,
    pulls: Matrix,
}

impl Greedy {
    /// Starts an empty design for `target` that will grow to `size` runs.
    pub fn start(&mut self, target: &[f64], size: usize) {
        self.target.clear();
        self.target.extend_from_slice(target);
        self.chosen.clear();
        self.offsets.reshape(0, target.len());
        (self.active, self.size) = (0, size);
    }

    /// Makes these rows of `x` the candidates. Equal scores go to the earlier one.
    pub fn offer(&mut self, x: &Matrix, rows: impl Iterator<Item = usize>) {
        self.rows.clear();
        self.rows.extend(rows);
        // The rows lie anywhere in memory. A pass that only touches them lets the cache fetch many at once.
        let ends = |&row: &usize| x.row(row).first().into_iter().chain(x.row(row).last());
        std::hint::black_box(self.rows.iter().flat_map(ends).fold(0, |bits, value| bits | value.to_bits()));
        self.candidates.assign(x.cols(), self.rows.iter().map(|&row| x.row(row)));
        self.adopt_candidates();
    }

    /// Call after putting new inputs in `self.candidates`.
    pub(super) fn adopt_candidates(&mut self) {
        self.candidates.move_origin(&self.target);
        let (count, panels) = (self.candidates.len(), self.candidates.panels());
        self.noise.clear();
        self.barred.clear();
        self.barred.resize(panels, Strip::ZERO);
        (count..panels * WIDE)
            .for_each(|padding| self.barred[padding / WIDE][padding % WIDE] = f64::NEG_INFINITY);
        self.tracks.iter_mut().for_each(|track| track.screen.variance.clear());
    }

    /// Multiplies each candidate's nugget by `relative(run)`. Call it before any run is chosen.
    pub fn weigh_noise(&mut self, relative: impl Fn(usize) -> f64) {
        self.catch_up();
        self.noise.extend(self.rows.iter().map(|&run| relative(run)));
        for track in &mut self.tracks[..self.active] {
            for (candidate, noise) in self.noise.iter().enumerate() {
                track.screen.variance[candidate / WIDE][candidate % WIDE] = 1.0 + track.nugget * noise;
            }
        }
    }

    /// `K⁻¹k` of the first GP: what each chosen run counts for in the mean at the target.
    pub fn kriging_weights(&self, weights: &mut Vec<f64>) {
        weights.clone_from(&self.tracks[0].target);
        self.tracks[0].factor.backward(weights);
    }

    /// Multiplies `values` by the first track's `K⁻¹`.
    pub fn solve(&self, values: &mut [f64]) {
        self.tracks[0].factor.solve(values);
    }

    /// `1 − kᵀK⁻¹k` of the first GP at the target.
    pub fn unexplained(&self) -> f64 {
        (1.0 - dot(&self.tracks[0].target, &self.tracks[0].target)).max(0.0)
    }

    /// Drops every GP from the criterion.
    pub fn clear_tracks(&mut self) {
        self.active = 0;
    }

    fn next_track(&mut self, hyper: &Hyper, weight: f64) -> &mut Track {
        if self.active == self.tracks.len() {
            self.tracks.push(Track::default());
        }
        self.active += 1;
        let track = &mut self.tracks[self.active - 1];
        track.correlation.clone_from(&hyper.correlation);
        (track.nugget, track.weight) = (hyper.nugget, weight);
        track.screen.variance.clear();
        track.target.clear();
        track
    }

    /// Adds a GP to the criterion, before any run is chosen.
    pub fn track_prior(&mut self, hyper: &Hyper) {
        self.next_track(hyper, 1.0).factor.prepare(0);
    }

    /// Adds a GP that was fitted to the runs chosen so far, which are `points`.
    pub fn track_posterior(&mut self, posterior: &Posterior, points: &Points<NARROW>, weight: f64) {
        // A refit often leaves a GP as it was, and then its view of the candidates still holds.
        if let Some(track) = self.tracks.get_mut(self.active).filter(|track| track.follows(posterior)) {
            track.weight = weight;
            self.active += 1;
            return;
        }
        let target = std::mem::take(&mut self.target);
        let track = self.next_track(&posterior.hyper, weight);
        track.nugget = posterior.diagonal_term();
        track.factor.clone_from(&posterior.factor);
        posterior.predict_one(&target, points, &mut track.target);
        self.target = target;
    }

    /// Brings every track's view of the candidates up to date with the runs chosen.
    pub(super) fn catch_up(&mut self) {
        let (panels, count) = (self.candidates.panels(), self.chosen.len());
        for Track { correlation, nugget, factor, target, screen, .. } in &mut self.tracks[..self.active] {
            if screen.variance.is_empty() {
                screen.reset(correlation, *nugget, &self.candidates, self.size);
            }
            let first = screen.rows;
            if first == count {
                continue;
            }
            // With the target at the origin, s(a, b) = s(a, 0) + s(b, 0) − 2·Σⱼ wⱼaⱼbⱼ loses nothing to
            // cancellation that a correlation would show, and costs a third of the direct sum.
            let inputs = self.target.len();
            self.pulls.reshape(count - first, inputs + 1);
            for k in first..count {
                let (point, pull) = (self.offsets.row(k), self.pulls.row_mut(k - first));
                (0..inputs).for_each(|j| pull[j] = -2.0 * correlation.weights[j] * point[j]);
                pull[inputs] = -0.5 * (0..inputs).map(|j| pull[j] * point[j]).sum::<f64>();
            }
            // A panel stays in the first-level cache through all passes. Short passes keep their sums in registers.
            dispatch!(F => for step in 0..panels {
                // To and fro, so that a step begins with the panels that the last one left in the cache.
                let panel = if count % 2 == 0 { step } else { panels - 1 - step };
                let whitened = &mut screen.whitened[panel * self.size..][..count];
                for (pull, s) in self.pulls.iter().zip(&mut whitened[first..]) {
                    *s = screen.reach[panel].shifted(pull[inputs]).plus_sum::<F>(pull, self.candidates.panel(panel));
                }
                correlation.kernel.apply::<F>(&mut whitened[first..]);
                factor.substitute::<F>(0, whitened, first);
                let mut variance = screen.variance[panel];
                for new in &whitened[first..] {
                    variance = variance.minus_product::<F>(new, new);
                }
                screen.variance[panel] = variance;
                screen.covariance[panel] = screen.covariance[panel].minus_sum::<F>(&target[first..], &whitened[first..]);
            });
            screen.rows = count;
        }
    }

    /// Scores each candidate by the weighted fall in variance that it would bring.
    pub(super) fn score(&mut self) {
        self.catch_up();
        self.scores.clone_from(&self.barred);
        dispatch!(F => for track in &self.tracks[..self.active] {
            for ((score, v), c) in self.scores.iter_mut().zip(&track.screen.variance).zip(&track.screen.covariance) {
                let (mut sum, v, c) = (*score, *v, *c);
                for l in 0..WIDE {
                    sum[l] += track.weight * c[l] * c[l] / if v[l] > LEAST_VARIANCE { v[l] } else { f64::INFINITY };
                }
                *score = sum;
            }
        });
    }

    /// The first candidate with the highest score.
    pub(super) fn highest(&self) -> usize {
        let most = dispatch!(F => {
            let mut most = Lanes([f64::NEG_INFINITY; WIDE]);
            for score in &self.scores {
                for l in 0..WIDE {
                    most[l] = if score[l] > most[l] { score[l] } else { most[l] };
                }
            }
            most
        });
        let top = most.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        if top == f64::NEG_INFINITY {
            // Every score overflowed to NaN, and only the barred and the padding would be left to win.
            let mut lanes = self.barred.iter().flat_map(|strip| strip.iter());
            return lanes.position(|&bar| bar == 0.0).unwrap_or(0);
        }
        let first_in =
            |l: usize| self.scores.iter().position(|score| score[l] == top).map(|panel| panel * WIDE + l);
        (0..WIDE).filter(|&l| most[l] == top).filter_map(first_in).min().unwrap_or(0)
    }

    /// The best candidate.
    pub fn best(&mut self) -> usize {
        self.score();
        self.highest()
    }

    /// Moves a candidate into the design. Its whitened column is the new row of each factor.
    pub fn choose(&mut self, candidate: usize) {
        self.catch_up();
        let (panel, lane) = (candidate / WIDE, candidate % WIDE);
        for track in &mut self.tracks[..self.active] {
            self.column.clear();
            self.column.extend(track.screen.panel(panel).iter().map(|strip| strip[lane]));
            let nugget = track.nugget * self.noise.get(candidate).unwrap_or(&1.0);
            let pivot = (1.0 + nugget - dot(&self.column, &self.column)).max(nugget).max(LEAST_VARIANCE);
            track.factor.push(&self.column, pivot.sqrt());
            track.target.push(track.screen.covariance[panel][lane] / pivot.sqrt());
        }
        self.column.clear();
        self.column.extend(self.candidates.point(candidate));
        self.offsets.push(&self.column);
        self.chosen.push(self.rows[candidate]);
        self.barred[panel][lane] = f64::NEG_INFINITY;
    }

    /// Takes the first `start` candidates, then the best until the design has its size.
    pub fn fill(&mut self, start: usize) {
        (0..start).for_each(|candidate| self.choose(candidate));
        while self.chosen.len() < self.size {
            let best = self.best();
            self.choose(best);
        }
    }
}
