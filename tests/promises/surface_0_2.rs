//! A use of every public item that 0.2.0 added. Compiling is the test, so nothing here is called.
#![allow(dead_code)]

use std::fmt::Debug;
use std::io::ErrorKind;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};

use dynagp::ndarray::{Array2, ArrayView1, ArrayView2, ArrayView3, ArrayViewD};
use dynagp::{
    AnyModel, Covariance, CurveOptions, Dataset, Detail, Emulator, EmulatorOptions, EmulatorReport, Error,
    FieldOptions, Fit, Gp, GpOptions, Job, LocalCurveOptions, LocalGp, LocalOptions, LocalSvdGp, Matrix,
    MatrixRef, Model, MultiOutputGp, Predict, Prediction, Result, Skew, SvdGp,
};

implement!([Clone] AnyModel, Dataset<'_>);
implement!([Clone + Predict] Model);
implement!([Clone + PartialEq] Covariance<Array2<f64>>, Prediction<Array2<f64>>, Skew);
implement!([Fit<Options = CurveOptions> + Into<AnyModel>] SvdGp);
implement!([Fit<Options = EmulatorOptions> + Into<AnyModel>] Emulator);
implement!([Fit<Options = FieldOptions> + Into<AnyModel>] MultiOutputGp);
implement!([Fit<Options = GpOptions> + Into<AnyModel>] Gp);
implement!([Fit<Options = LocalCurveOptions> + Into<AnyModel>] LocalSvdGp);
implement!([Fit<Options = LocalOptions> + Into<AnyModel>] LocalGp);

fields! {
    Covariance<Array2<f64>> { loadings: Array2<f64>, diagonal: Vec<f64> }
    EmulatorReport {
        likely_range: Option<(f64, f64)>, groups: Option<usize>, untested: f64, unseen_pairs: Vec<[usize; 2]>
    }
    Prediction { unclipped: Matrix }
    Prediction<Array2<f64>> {
        mean: Array2<f64>, variance: Array2<f64>, covariance: Vec<Covariance<Array2<f64>>>,
        unclipped: Array2<f64>
    }
    Skew { power: f64, shift: Vec<f64> }
}

fn variants(error: Error, model: AnyModel) {
    let _ = Error::Unreadable(String::new());
    if let Error::Io { path, kind, code, message, .. } = error {
        let _: (PathBuf, ErrorKind, Option<i32>, String) = (path, kind, code, message);
    }
    match model {
        AnyModel::Emulator(model) => drop::<Box<Emulator>>(model),
        AnyModel::Gp(model) => drop::<Box<Gp>>(model),
        AnyModel::LocalGp(model) => drop::<Box<LocalGp>>(model),
        AnyModel::LocalSvdGp(model) => drop::<Box<LocalSvdGp>>(model),
        AnyModel::MultiOutputGp(model) => drop::<Box<MultiOutputGp>>(model),
        AnyModel::SvdGp(model) => drop::<Box<SvdGp>>(model),
        _ => {}
    }
}

/// A user's model may give these, and needs no more to be fitted.
struct Own;

impl Predict for Own {
    fn predict(&self, _: MatrixRef<'_>, _: Detail, _: &Job) -> Result<Prediction> {
        Err(Error::Cancelled)
    }

    fn mask(&self) -> Option<Vec<bool>> {
        None
    }

    fn skew(&self) -> Option<Skew> {
        None
    }
}

impl Fit for Own {
    type Options = ();

    fn fit_to(_: &Dataset<'_>, _: &(), _: &Job) -> Result<Self> {
        Ok(Self)
    }
}

fn arrays(model: &dyn Predict, x: ArrayView2<'_, f64>, skew: &Skew, job: &Job) -> Result<()> {
    let _: Array2<f64> = Array2::from(Matrix::from(x));
    let _: Prediction<Array2<f64>> = model.predict_array(x, Detail::Mean, job)?;
    let _: f64 = skew.value(0_usize, 0.0_f64, 1.0_f64, 2.0_f64);
    Ok(())
}

fn datasets<'a>(
    x: ArrayView2<'a, f64>,
    y: (ArrayView1<'a, f64>, ArrayView3<'a, f64>, ArrayViewD<'a, f64>),
    values: &[f64],
) -> Result<Dataset<'a>> {
    let _: [Dataset<'a>; 2] = [Dataset::new(x, y.0)?, Dataset::new(x, y.1)?];
    Dataset::new(x, y.2)?
        .with_input_names(["rate"])?
        .with_input_names(vec![String::new()])?
        .with_time(0_usize, values)?
        .with_noise(values)?
        .with_categories(&[0_usize])?
        .with_fidelity(&[0_i64])?
        .with_gaps()
        .with_output_bounds(values, values)
}

fn methods(
    emulator: &Emulator,
    gp: &Gp,
    curves: &SvdGp,
    data: &Dataset<'_>,
    x: MatrixRef<'_>,
    job: &Job,
) -> Result<()> {
    let _: Emulator = emulator.with_data(data, job)?;
    let _: Prediction = emulator.predict_response(x, Detail::Variance, job)?;
    let _: Vec<f64> = emulator.failure_probability(x, job)?;
    let _: [Matrix; 2] = [gp.gradient(x, job)?, curves.gradient(x, job)?];
    Ok(())
}

fn models(gp: Gp, data: &Dataset<'_>, x: MatrixRef<'_>, path: &Path, job: &Job) -> Result<()> {
    let _: [Model; 3] = [Model::new(gp, data)?, Model::load(path)?, Model::load("model.dynagp")?];
    let model: &Model = &Model::fit::<Emulator>(data, &EmulatorOptions::default(), job)?;
    let _: [(); 2] = [model.save(path)?, model.save("model.dynagp")?];
    let _: &AnyModel = model.fitted();
    let _: Matrix = model.gradient(x, job)?;
    let _: [Option<&[String]>; 2] = [model.input_names(), model.input_words(0_usize)];
    let _: &[(f64, f64)] = model.input_bounds();
    let _: &[usize] = model.output_shape();
    let _: Option<(usize, &[f64])> = model.time();
    Ok(())
}
