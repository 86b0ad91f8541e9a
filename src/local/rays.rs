//! ALC along rays (Gramacy and Haaland, 2016): a line search in place of a look at every candidate.
//!
//! Each step probes the gain along rays from the target, refines the best probe along its ray, and snaps it to
//! the unused run that gains most among those nearest to it.

use super::greedy::Greedy;
use crate::neighbors::{Nearest, Tree};
use crate::numeric::lanes::{WIDE, dot};
use crate::numeric::matrix::Matrix;
use crate::numeric::random::Random;

/// The constants of the search, which a model keeps.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Probing {
    /// Probes on each ray.
    pub probes: usize,
    /// Runs near the best probe that are scored exactly, and unused runs near the target that compete with them.
    pub snaps: usize,
    /// The probe is only near the best place, so its neighbours are sought within this share of their radius.
    pub share: f64,
}

/// Tuned: each of these trades the speed of a design against its quality.
pub(super) const PROBING: Probing = Probing { probes: 8, snaps: 8, share: 0.1 };

/// Unit directions for each step of a design: (steps·rays, q). All targets share them.
pub(super) fn directions(count: usize, inputs: usize, seed: u64) -> Matrix {
    let mut random = Random::new(seed, 0);
    let mut directions = Matrix::from_fn(count, inputs, |_, _| random.normal());
    for i in 0..count {
        let length = dot(directions.row(i), directions.row(i)).sqrt();
        directions.row_mut(i).iter_mut().for_each(|value| *value /= length);
    }
    directions
}

/// Where a parabola through a probe's score and its neighbours' on the ray peaks, in probe spacings from it.
fn peak_offset(greedy: &Greedy, probe: usize, probes: usize) -> f64 {
    if probe.is_multiple_of(probes) || (probe + 1).is_multiple_of(probes) {
        return 0.0;
    }
    let [before, at, after] = [probe - 1, probe, probe + 1].map(|k| greedy.scores[k / WIDE][k % WIDE]);
    let bend = 2.0 * at - before - after;
    if bend > 0.0 { 0.5 * (after - before) / bend } else { 0.0 }
}

/// The runs, and how far and in which directions rays go.
pub(super) struct SearchSpace<'a> {
    pub x: &'a Matrix,
    pub tree: &'a Tree,
    pub directions: &'a Matrix,
    /// The box that holds the runs, as (low, high) for each input.
    pub bounds: &'a [(f64, f64)],
    /// Rays end about where this many runs are nearer.
    pub n_candidates: usize,
    pub probing: Probing,
}

#[derive(Debug, Default)]
pub(super) struct Rays {
    close: Nearest,
    snapped: Nearest,
    probe: Vec<f64>,
    offers: Vec<usize>,
}

impl Rays {
    /// Completes a design whose first `start` runs are the nearest.
    pub fn fill(&mut self, greedy: &mut Greedy, space: &SearchSpace<'_>, start: usize, size: usize) {
        let Probing { probes, snaps, share } = space.probing;
        space.tree.search(&greedy.target, size + snaps, &mut self.close);
        greedy.offer(space.x, self.close.rows().take(start));
        (0..start).for_each(|candidate| greedy.choose(candidate));
        // The count of runs in a ball grows as its radius to the power q, which saves finding the candidates.
        let (found, rays) = (self.close.rows().len(), space.directions.rows() / size);
        let growth = (space.n_candidates as f64 / found as f64).powf(1.0 / space.x.cols() as f64);
        let reach = self.close.squared_distance(found - 1).sqrt() * growth;

        for step in start..size {
            // The gain peaks at the target itself, where there is no run, so rays start at the nearest unused one.
            let unused = self.close.rows().position(|row| !greedy.chosen.contains(&row)).unwrap_or(0);
            let near = self.close.squared_distance(unused).sqrt();
            let spacing = (reach - near).max(0.0) / probes as f64;
            let coarse = |k: usize| (step * rays + k / probes, near + spacing * ((k % probes) as f64 + 0.5));
            let best = self.best_probe(greedy, space, (0..rays * probes).map(coarse));
            let (ray, distance) = coarse(best);
            self.place(&greedy.target, space, (ray, distance + spacing * peak_offset(greedy, best, probes)));

            space.tree.search_within(&self.probe, snaps, share, &mut self.snapped);
            let rows = self.close.rows().skip(unused).take(snaps).chain(self.snapped.rows());
            self.offers.clear();
            self.offers.extend(rows.filter(|row| !greedy.chosen.contains(row)));
            greedy.offer(space.x, self.offers.iter().copied());
            let best = greedy.best();
            greedy.choose(best);
        }
    }

    /// Puts the probe at a distance along a ray, or where the box stops it.
    fn place(&mut self, target: &[f64], space: &SearchSpace<'_>, (ray, distance): (usize, f64)) {
        let coordinates = target.iter().zip(space.directions.row(ray)).zip(space.bounds);
        self.probe.clear();
        self.probe
            .extend(coordinates.map(|((x, along), &(low, high))| (x + distance * along).max(low).min(high)));
    }

    fn best_probe(
        &mut self,
        greedy: &mut Greedy,
        space: &SearchSpace<'_>,
        probes: impl Iterator<Item = (usize, f64)>,
    ) -> usize {
        greedy.candidates.assign(space.x.cols(), std::iter::empty());
        for probe in probes {
            self.place(&greedy.target, space, probe);
            greedy.candidates.push(&self.probe);
        }
        greedy.adopt_candidates();
        greedy.best()
    }
}
