//! The runs, fixtures and comparisons that the tests share.

use std::fmt::Debug;
use std::path::{Path, PathBuf};

use dynagp::ndarray::{Array2, ArrayRef2, ArrayView2, Axis, Slice, array};
use dynagp::{AnyModel, Detail, Error, Job, Matrix, Predict, Prediction, Result};
use serde_json::Value;

pub const TIME: [f64; 3] = [0.0, 1.0, 2.0];

/// Slicing without ndarray's `s!`, which this package's ban on `unsafe` rules out.
pub trait Part {
    fn part(&self, rows: impl Into<Slice>, columns: impl Into<Slice>) -> ArrayView2<'_, f64>;
}

impl Part for ArrayRef2<f64> {
    fn part(&self, rows: impl Into<Slice>, columns: impl Into<Slice>) -> ArrayView2<'_, f64> {
        self.slice_axis(Axis(0), rows.into()).slice_axis_move(Axis(1), columns.into())
    }
}

pub fn job() -> Job {
    Job::new(1)
}

pub fn simulate(x: &Array2<f64>) -> Array2<f64> {
    Array2::from_shape_fn((x.nrows(), TIME.len()), |(i, l)| {
        x[[i, 1]] * (-x[[i, 0]] * TIME[l]).exp() + (3.0 * x[[i, 0]] + TIME[l]).sin()
    })
}

/// Inputs (12, 2) and curves (12, 3).
pub fn runs() -> (Array2<f64>, Array2<f64>) {
    let x = Array2::from_shape_fn((12, 2), |(i, j)| {
        let unit = ((i + 1) as f64 * [0.754877666, 0.569840291][j]).fract();
        [unit, 10.0 + 10.0 * unit][j]
    });
    let y = simulate(&x);
    (x, y)
}

pub fn targets() -> Array2<f64> {
    array![[0.25, 12.0], [0.5, 15.0], [0.8, 19.0]]
}

/// The whole distribution at the targets.
pub fn answers(model: &(impl Predict + ?Sized)) -> Prediction<Array2<f64>> {
    model.predict_array(targets().view(), Detail::Covariance, &job()).unwrap()
}

/// The same as text, in which a masked output's NaN equals itself.
pub fn bits(model: &(impl Predict + ?Sized)) -> String {
    let Prediction { mean, variance, covariance, unclipped, .. } = answers(model);
    let parts = covariance.into_iter().flat_map(|each| [each.loadings.into_iter().collect(), each.diagonal]);
    let all: Vec<Vec<f64>> =
        [mean, variance, unclipped].map(|part| part.into_iter().collect()).into_iter().chain(parts).collect();
    format!("{all:?} {}", model.degrees_of_freedom())
}

/// Asks a model; under the forcing or at the places of `answers.py`, if it needs those.
pub fn asked<T>(model: &AnyModel, ask: impl Fn(&dyn Predict) -> T) -> T {
    let forcing = Matrix::new(5, 1, vec![0.2, 0.9, 0.4, 0.6, 0.1]).unwrap();
    let places = Matrix::new(4, 3, vec![0.3, 0.3, 0.0, 0.7, 0.3, 0.0, 0.7, 0.7, 0.0, 0.3, 0.7, 0.0]).unwrap();
    match model {
        AnyModel::DynamicEmulator(core) => ask(&core.given(forcing.view()).unwrap()),
        AnyModel::Emulator(core) => ask(&**core),
        AnyModel::Gp(core) => ask(&**core),
        AnyModel::LocalGp(core) => ask(&**core),
        AnyModel::LocalSvdGp(core) => ask(&**core),
        AnyModel::MeshEmulator(core) => ask(&core.at(places.view()).unwrap()),
        AnyModel::MultiOutputGp(core) => ask(&**core),
        AnyModel::SvdGp(core) => ask(&**core),
        other => panic!("no release has {other:?}"),
    }
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// The files in these `folders` of the fixtures that have this `ending`.
pub fn fixtures(folders: &[&str], ending: &str) -> Vec<PathBuf> {
    let entries = folders.iter().flat_map(|folder| std::fs::read_dir(fixture(folder)).unwrap());
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|own| own == ending)).collect()
}

pub fn read_json(path: &Path) -> Value {
    // Python writes words that JSON lacks.
    let text = std::fs::read_to_string(path).unwrap();
    let text = ["-Infinity", "Infinity", "NaN"].iter().fold(text, |text, word| text.replace(word, "null"));
    serde_json::from_str(&text).unwrap()
}

/// Nested lists of numbers, with a row for each item of the outermost.
pub fn rows(value: &Value) -> Array2<f64> {
    fn flat(value: &Value) -> Vec<f64> {
        value.as_array().map_or_else(
            || vec![value.as_f64().unwrap_or(f64::NAN)],
            |all| all.iter().flat_map(flat).collect(),
        )
    }
    let (count, values) = (value.as_array().unwrap().len(), flat(value));
    Array2::from_shape_vec((count, values.len() / count), values).unwrap()
}

/// Each value is within `share` of the expected one, or of a hundredth of the largest.
#[track_caller]
pub fn assert_close(found: ArrayView2<'_, f64>, expected: ArrayView2<'_, f64>, share: f64, what: &str) {
    assert_eq!(found.dim(), expected.dim(), "{what}");
    let floor = expected.fold(0.0, |most: f64, value| most.max(value.abs())) / 100.0;
    let is_close =
        |(a, b): (&f64, &f64)| (a - b).abs() <= share * b.abs().max(floor) || (a.is_nan() && b.is_nan());
    assert!(found.iter().zip(expected).all(is_close), "{what}: {found} is not {expected}");
}

#[track_caller]
pub fn assert_invalid(result: Result<impl Debug>, words: &str) {
    assert!(matches!(&result, Err(Error::Invalid(message)) if message.contains(words)), "{result:?}");
}
