//! The models that an emulator tries, behind one interface.
//!
//! A candidate is a file here with a [`Recipe`] that fits it and a type that implements [`Predictor`]. Its stored
//! form is a record in `format`.

pub(crate) mod correction;
pub(crate) mod exact;
pub(crate) mod low_rank;
pub(crate) mod networks;
pub(crate) mod trend;

use std::ops::Deref;

use self::trend::Corrected;
use super::pilot::Pilot;
use super::training::Training;
use crate::numeric::lanes::Strip;
use crate::numeric::vectors::squares;
use crate::{Job, Matrix, MatrixRef, Result};

/// Fits the candidates of one kind that could improve on the earlier trials: often none.
pub(super) type Recipe = fn(&Stage<'_>, &[Trial]) -> Result<Vec<Trial>>;

/// In the order in which they are tried.
pub(super) const RECIPES: [Recipe; 4] =
    [exact::on_outputs, exact::on_roots, low_rank::recipe, networks::recipe];

/// A fitted candidate.
#[derive(Debug, Clone)]
pub(crate) enum Member {
    Exact(exact::Exact),
    LowRank(Corrected<low_rank::LowRank>),
    Networks(Corrected<networks::Networks>),
}

impl Deref for Member {
    type Target = dyn Predictor;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Exact(member) => member,
            Self::LowRank(member) => member,
            Self::Networks(member) => member,
        }
    }
}

/// All that the emulator asks of a fitted candidate.
pub(crate) trait Predictor: Sync {
    /// What it is, in words.
    fn name(&self) -> String;

    /// The mean at up to [`WIDE`](crate::numeric::lanes::WIDE) targets: (targets, L).
    fn predict(
        &self,
        known: Known<'_>,
        targets: &Matrix,
        query: Query<'_>,
        workspace: &mut Workspace,
    ) -> Matrix;

    /// The same candidate on `growth.known`, which holds its runs and then some more.
    fn with_runs(&self, growth: &mut Growth<'_>) -> Result<Trial>;

    /// The most that one of its matrices needed on top of the nugget in order to factor.
    fn jitter(&self) -> f64 {
        0.0
    }
}

/// The runs, and what the pilot learnt of them. All candidates share it.
#[derive(Clone, Copy)]
pub(crate) struct Known<'a> {
    pub training: &'a Training,
    pub pilot: &'a Pilot,
}

/// What a group of targets is.
#[derive(Clone, Copy)]
pub(crate) enum Query<'a> {
    New,
    /// Points next to the first one, which share its neighbours.
    Anchored,
    /// These training runs, each predicted without itself and without the sorted runs that follow.
    Runs(&'a [usize], &'a [usize]),
}

#[derive(Default)]
pub(crate) struct Workspace {
    strips: [Vec<Strip>; 2],
    local: correction::Scratch,
}

/// A candidate, and its errors at the first of the checked runs: at least those that are held out.
pub(crate) struct Trial {
    pub member: Member,
    pub errors: Matrix,
}

/// What a recipe works from. Each list of runs is in random order.
pub(super) struct Stage<'a> {
    pub known: Known<'a>,
    /// Orthonormal curves that span the outputs: (r, L).
    pub basis: &'a Matrix,
    /// The runs whose errors will set the widths. The first `held` are those that judge the candidates.
    pub checked: &'a [usize],
    pub held: usize,
    /// The runs to train on, and the first few of them, on which hyperparameters are fitted.
    pub rest: &'a [usize],
    pub tuning: &'a [usize],
    pub job: &'a Job,
}

impl Stage<'_> {
    pub fn held_out(&self) -> &[usize] {
        &self.checked[..self.held]
    }

    /// The root mean square of the held-out errors. The outputs have been scaled to a spread of one.
    pub fn size(&self, errors: &Matrix) -> f64 {
        let held = errors.slice(0..self.held);
        (squares(held.values()) / held.values().len() as f64).sqrt()
    }
}

/// What candidates share while they take in more runs.
pub(crate) struct Growth<'a> {
    pub known: Known<'a>,
    /// The runs at which errors are wanted.
    pub checked: &'a [usize],
    pub job: &'a Job,
    /// The bases found so far, since each is dear.
    outputs: Vec<exact::Outputs<'a>>,
}

impl<'a> Growth<'a> {
    pub fn new(known: Known<'a>, checked: &'a [usize], job: &'a Job) -> Self {
        Self { known, checked, job, outputs: Vec::new() }
    }
}

/// The size of the errors at several runs. A sum of squares would be decided by one or two of them.
fn sum_of_norms(errors: MatrixRef<'_>) -> f64 {
    errors.iter().map(|error| squares(error).sqrt()).sum()
}
