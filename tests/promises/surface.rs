//! A use of every public item of 0.1.0. Compiling is the test, so nothing here is called.
#![allow(dead_code)]

use std::fmt::{Debug, Display};
use std::ops::{Index, IndexMut};
use std::panic::{RefUnwindSafe, UnwindSafe};

use dynagp::{
    Approximation, Candidate, Channels, Components, Covariance, CurveOptions, DesignMethod, Detail, Emulator,
    EmulatorOptions, EmulatorReport, Error, FieldDraws, FieldKernel, FieldOptions, FieldSummary, Fitted, Gp,
    GpOptions, GpSummary, Grid, InverseGamma, Job, Kernel, LocalCurveFit, LocalCurveOptions, LocalFit,
    LocalGp, LocalOptions, LocalSvdGp, Matrix, MatrixRef, MultiOutputGp, Neighborhood, Parameter, Predict,
    Prediction, Result, Role, Sampling, Sites, SvdGp, Trend,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The types have these traits, and the automatic ones that a new private field could take away.
macro_rules! implement {
    ([$($bounds:tt)*] $($kind:ty),+) => {
        const _: () = {
            const fn check<T: Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + $($bounds)*>() {}
            $(check::<$kind>();)+
        };
    };
}

implement!([Clone + Predict + Serialize + DeserializeOwned] Emulator, Gp, LocalGp, LocalSvdGp, MultiOutputGp, SvdGp);
implement!([Clone + Default + PartialEq + Serialize + DeserializeOwned]
    Channels, CurveOptions, EmulatorOptions, EmulatorReport, FieldOptions, GpOptions, LocalCurveOptions,
    LocalOptions, Matrix);
implement!([Clone + PartialEq + Serialize + DeserializeOwned] Candidate, Parameter, Parameter<Vec<f64>>);
implement!([Copy + Default + PartialEq + Serialize + DeserializeOwned] Fitted, InverseGamma, Kernel, Sampling);
implement!([Copy + PartialEq + Serialize + DeserializeOwned] FieldKernel);
implement!([Copy + Eq + Serialize + DeserializeOwned]
    Approximation, DesignMethod, Neighborhood, Role, Sampling, Trend);
implement!([Copy + Ord] Detail, Role);
implement!([Clone + PartialEq + Serialize] Components, FieldSummary, GpSummary, LocalCurveFit, LocalFit);
implement!([Clone + PartialEq] FieldDraws, Prediction);
implement!([Clone + Default + PartialEq] Covariance);
implement!([Clone + PartialEq + Display + std::error::Error] Error);
implement!([Copy + Default + PartialEq + Index<(usize, usize), Output = f64>] MatrixRef<'_>);
implement!([IndexMut<(usize, usize), Output = f64>] Matrix);
implement!([Copy + Default] Grid<'_>);
implement!([Copy] Sites<'_>);
implement!([Default] Job);

/// The struct has these public fields, of these types.
macro_rules! fields {
    ($($owner:ty { $($field:ident: $kind:ty),+ })+) => {
        $(const _: fn($owner) = |value| {
            $(let _: $kind = value.$field;)+
        };)+
    };
}

fields! {
    Candidate { name: String, relative_rmse: f64, weight: f64 }
    Components { singular_values: Vec<f64>, lengthscales: Vec<Vec<f64>>, nuggets: Vec<f64>, jitters: Vec<f64> }
    Covariance { loadings: Matrix, diagonal: Vec<f64> }
    CurveOptions {
        explained: f64, kernel: Kernel, nugget: Parameter, variance_prior: InverseGamma,
        noise_prior: InverseGamma, channels: Channels, tolerance: f64
    }
    EmulatorOptions { effort: f64, channels: Channels, seed: u64 }
    EmulatorReport {
        candidates: Vec<Candidate>, held_out: usize, relative_rmse: f64, coverage: f64, coverage_50: f64,
        noise: f64, jitter: f64
    }
    FieldDraws { coefficients: Matrix, covariance: Matrix }
    FieldOptions {
        kernel: FieldKernel, trend: Trend, roles: Vec<Role>, lengthscale: Vec<Parameter>,
        nugget: Vec<Parameter>, alpha: Vec<Parameter>, beta: Vec<Parameter>, gamma: Vec<Parameter>,
        scale: Vec<Parameter>, approximation: Approximation, fsa_factors: Option<Vec<Role>>, n_knots: usize,
        knots: Option<Vec<Vec<f64>>>, n_blocks: Option<usize>, block_size: Option<usize>,
        blocks: Option<Vec<usize>>, sampling: Option<Sampling>, tolerance: f64, seed: u64
    }
    FieldSummary {
        approximation: Approximation, trend: Trend, fields: usize, names: Vec<(String, usize)>,
        theta: Vec<f64>, fitted: Vec<usize>, log_likelihood: f64, acceptance: Vec<f64>
    }
    Fitted { start: Option<f64>, low: Option<f64>, high: Option<f64>, prior: bool }
    GpOptions {
        kernel: Kernel, lengthscale: Parameter<Vec<f64>>, isotropic: bool, nugget: Parameter<f64>,
        normalize: bool, tolerance: f64
    }
    GpSummary { lengthscales: Vec<f64>, nugget: f64, jitter: f64, log_likelihood: f64 }
    Grid<'_> { space: Option<MatrixRef<'_>>, time: Option<&[f64]> }
    InverseGamma { alpha: f64, beta: f64 }
    LocalCurveFit { neighbors: Vec<usize>, components: Components }
    LocalCurveOptions { curves: CurveOptions, sizes: Neighborhood, refit_every: usize }
    LocalFit { neighbors: Vec<usize>, gp: GpSummary }
    LocalOptions {
        gp: GpOptions, method: DesignMethod, sizes: Neighborhood, n_stages: usize, smoothing: usize,
        prescale: bool, seed: u64
    }
    Neighborhood { n_neighbors: usize, n_start: usize, n_candidates: usize }
    Prediction { mean: Matrix, variance: Matrix, covariance: Vec<Covariance> }
    Sampling { n_chains: usize, n_burn: usize, n_draws: usize, n_averaged: usize }
    Sites<'_> { x: MatrixRef<'_>, grid: Grid<'_>, basis: Option<MatrixRef<'_>> }
}

fn variants(text: fn() -> String) {
    let _ = [Approximation::Auto, Approximation::Exact, Approximation::Kronecker, Approximation::Fsa];
    let _ = [Channels::Single, Channels::Auto, Channels::Labels(vec![0_usize])];
    let _ = [DesignMethod::Nn, DesignMethod::Alc, DesignMethod::Mspe, DesignMethod::Alcray(1_usize)];
    let _ = [Detail::Mean, Detail::Variance, Detail::Covariance];
    let _ = [Error::Invalid(text()), Error::TooLarge(text()), Error::Failed(text()), Error::Cancelled];
    let _ = [FieldKernel::Separable(Kernel::Gaussian), FieldKernel::Gneiting, FieldKernel::GneitingGaussian];
    let _ = [FieldKernel::GneitingInput, FieldKernel::ThreeWay];
    let _ = [Kernel::Gaussian, Kernel::Matern32, Kernel::Matern52, Kernel::PowerExponential(1.5_f64)];
    let _ = [Trend::Constant, Trend::Linear, Trend::Given];
}

/// These are not `non_exhaustive`, so one more variant or field would break a program.
fn closed_types(role: Role, parameter: Parameter) -> (Grid<'static>, InverseGamma) {
    match role {
        Role::Input | Role::Space | Role::Time => {}
    }
    let _: Parameter<Vec<f64>> = match parameter {
        Parameter::Fixed(value) => Parameter::Fixed(vec![value]),
        Parameter::Fitted(fitted) => Parameter::Fitted(Fitted::clone(&fitted)),
    };
    (Grid { space: None, time: None }, InverseGamma { alpha: 1.0, beta: 1.0 })
}

/// A user's model gives `predict` and nothing else.
struct Wrapper(Box<dyn Predict>);

impl Predict for Wrapper {
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> std::result::Result<Prediction, Error> {
        let _: f64 = self.0.degrees_of_freedom();
        self.0.predict(x, detail, job)
    }
}

fn matrices(values: &[f64]) -> Result<()> {
    let borrowed: MatrixRef<'_> = Matrix::new(1_usize, 1_usize, values)?;
    let _: Matrix<[f64; 1]> = Matrix::new(1, 1, [0.0])?;
    let _: Matrix<Vec<f64>> = Matrix::new(1, 1, values.to_vec())?;
    let mut calls = 0.0;
    let mut owned: Matrix = Matrix::from_fn(1, 1, |_: usize, _: usize| {
        calls += 1.0;
        calls
    });
    owned[(0, 0)] = borrowed[(0, 0)];
    let _: Vec<f64> = owned.into_values();
    Ok(())
}

fn any_storage<S: AsRef<[f64]>>(matrix: &Matrix<S>) -> impl ExactSizeIterator<Item = &[f64]> + Clone {
    let _: (usize, usize, f64) = (matrix.rows(), matrix.cols(), matrix[(0, 0)]);
    let _: (&[f64], &[f64], MatrixRef<'_>) = (matrix.values(), matrix.row(0_usize), matrix.view());
    matrix.iter()
}

fn jobs() {
    let job: Job = Job::new(2_usize);
    let () = Job::cancel(&job);
    let _: (usize, usize) = Job::progress(&job);
}

fn emulator(x: MatrixRef<'_>, y: MatrixRef<'_>, noise_sd: &[f64], job: &Job) -> Result<()> {
    let _: Emulator = Emulator::fit(x, y, &EmulatorOptions::default(), job)?;
    let model: &Emulator = &Emulator::fit_with_noise(x, y, noise_sd, &EmulatorOptions::default(), job)?;
    let _: &EmulatorReport = model.report();
    let _: Emulator = model.with_runs(x, y, noise_sd, job)?;
    let _: Matrix = model.gradient(x, job)?;
    let _: Vec<f64> = model.importance(job)?;
    let _: Vec<usize> = model.suggest(x, 1_usize, job)?;
    let _: Prediction = model.predict(x, Detail::Mean, job)?;
    Ok(())
}

fn exact_models(x: MatrixRef<'_>, y: MatrixRef<'_>, job: &Job) -> Result<()> {
    let model: &Gp = &Gp::fit(x, y, &GpOptions::default(), job)?;
    let _: GpSummary = model.summary();
    let _: Matrix = model.joint_covariance(x, job)?;
    let _: (Vec<usize>, Prediction) = model.leave_one_out(job)?;
    let _: Gp = model.with_runs(x, y, job)?;
    let _: Prediction = model.predict(x, Detail::Mean, job)?;

    let model: &SvdGp = &SvdGp::fit(x, y, &CurveOptions::default(), job)?;
    let _: Components = model.components();
    let _: Prediction = model.predict(x, Detail::Mean, job)?;
    Ok(())
}

fn local_models(x: MatrixRef<'_>, y: MatrixRef<'_>, job: &Job) -> Result<()> {
    let _: [Neighborhood; 2] = [Neighborhood::nearest(9_usize), Neighborhood::greedy(9_usize)];

    let model: &LocalGp = &LocalGp::fit(x, y, &LocalOptions::default(), job)?;
    let _: Vec<LocalFit> = model.explain(x, job)?;
    let _: Prediction = model.predict(x, Detail::Mean, job)?;

    let model: &LocalSvdGp = &LocalSvdGp::fit(x, y, &LocalCurveOptions::default(), job)?;
    let _: Vec<LocalCurveFit> = model.explain(x, job)?;
    let _: Prediction = model.predict(x, Detail::Mean, job)?;
    Ok(())
}

fn field_model(x: MatrixRef<'_>, y: MatrixRef<'_>, time: &[f64], job: &Job) -> Result<()> {
    let sites: Sites<'_> = Sites::new(x).at_times(time).at_places(x);
    let _: MultiOutputGp = MultiOutputGp::fit(x, y, &FieldOptions::default(), job)?;
    let model: &MultiOutputGp = &MultiOutputGp::fit_at(sites, y, &FieldOptions::default(), job)?;
    let _: FieldSummary = model.summary();
    let _: Grid<'_> = model.grid();
    let _: Vec<(Vec<usize>, Matrix)> = model.partitions();
    let _: Matrix = model.coefficients();
    let _: Matrix = model.covariance(job)?;
    let _: Matrix = model.parameter_draws();
    let _: FieldDraws = model.draws(job)?;
    let _: Matrix = model.log_likelihood(x, true, job)?;
    let _: Prediction = model.predict(x, Detail::Mean, job)?;
    let _: Prediction = model.predict_at(sites, Detail::Mean, job)?;
    let _: Matrix = model.field_covariance(sites, job)?;
    let _: Matrix = model.average_variance(sites, job)?;
    Ok(())
}
