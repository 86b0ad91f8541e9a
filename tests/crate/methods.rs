//! What each model does beside predicting.

use dynagp::ndarray::{Array2, Axis, Slice, array};
use dynagp::{
    Dataset, Detail, Emulator, FieldOptions, Fit, Gp, LocalCurveOptions, LocalGp, LocalOptions, LocalSvdGp,
    Matrix, MultiOutputGp, Neighborhood, Predict, Result, Sampling, Sites, SvdGp,
};

use crate::common::{Part, TIME, answers, assert_close, assert_invalid, job, runs, simulate, targets};

#[test]
fn emulator() -> Result<()> {
    let ((x, y), at) = (runs(), Matrix::from(targets().view()));
    let model = Emulator::fit_to(&Dataset::new(x.view(), y.view())?, &Default::default(), &job())?;
    assert!((model.report().candidates.iter().map(|one| one.weight).sum::<f64>() - 1.0).abs() < 1e-9);
    assert!(model.importance(&job())?.iter().all(|share| *share > 0.05));
    assert_eq!(model.suggest(at.view(), 2, &job())?.len(), 2);
    assert_invalid(model.suggest(at.view(), 4, &job()), "3 candidates");

    let moved = |by: f64| model.predict_array((targets() + array![0.0, by]).view(), Detail::Mean, &job());
    let numeric = (moved(0.01)?.mean - moved(-0.01)?.mean) / 0.02;
    assert_close(
        Array2::from(model.gradient(at.view(), &job())?).part(Slice::from(1..).step_by(2), ..),
        numeric.view(),
        1e-3,
        "slopes",
    );

    let truth = simulate(&targets());
    let grown = model.with_runs(at.view(), Matrix::from(truth.view()).view(), &[], &job())?;
    assert_close(answers(&grown).mean.view(), truth.view(), 1e-3, "the added runs");
    assert_invalid(model.with_runs(at.view(), at.view(), &[], &job()), "2 outputs");
    Ok(())
}

#[test]
fn gp() -> Result<()> {
    let ((x, y), at) = (runs(), Matrix::from(targets().view()));
    let model = Gp::fit_to(&Dataset::new(x.view(), y.column(0))?, &Default::default(), &job())?;
    assert_eq!((model.summary().lengthscales.len(), model.degrees_of_freedom()), (2, 12.0));
    let joint = Array2::from(model.joint_covariance(at.view(), &job())?);
    assert_close(joint.diag().insert_axis(Axis(1)), answers(&model).variance.view(), 1e-4, "variances");
    let (rows, left_out) = model.leave_one_out(&job())?;
    assert!(rows.into_iter().eq(0..12));
    assert_close(Array2::from(left_out.mean).view(), y.part(.., ..1), 0.1, "the runs left out");
    let truth = simulate(&targets()).part(.., ..1).to_owned();
    let grown = model.with_runs(at.view(), Matrix::from(truth.view()).view(), &job())?;
    assert_eq!(grown.degrees_of_freedom(), 15.0);
    assert_close(answers(&grown).mean.view(), truth.view(), 1e-3, "the added runs");
    Ok(())
}

#[test]
fn components_and_neighbours() -> Result<()> {
    let (x, y) = runs();
    let (curves, at) = (Dataset::new(x.view(), y.view())?, Matrix::from(x.part(4..5, ..)));
    let components = SvdGp::fit_to(&curves, &Default::default(), &job())?.components();
    assert!(components.singular_values.is_sorted_by(|a, b| a >= b));
    assert_eq!(components.lengthscales.len(), components.singular_values.len());

    let mut options = LocalCurveOptions::default();
    options.sizes = Neighborhood::greedy(6);
    let neighbors = &LocalSvdGp::fit_to(&curves, &options, &job())?.explain(at.view(), &job())?[0].neighbors;
    assert_eq!((neighbors[0], neighbors.len()), (4, 6));

    let mut options = LocalOptions::default();
    options.sizes = Neighborhood::nearest(7);
    let model = LocalGp::fit_to(&Dataset::new(x.view(), y.column(0))?, &options, &job())?;
    let neighbors = &model.explain(at.view(), &job())?[0].neighbors;
    assert_eq!((neighbors[0], neighbors.len()), (4, 7));
    Ok(())
}

#[test]
fn multi_output_gp() -> Result<()> {
    let ((x, y), at) = (runs(), Matrix::from(targets().view()));
    let (mut options, mut sampling) = (FieldOptions::default(), Sampling::default());
    (sampling.n_chains, sampling.n_burn, sampling.n_draws) = (2, 5, 4);
    options.sampling = Some(sampling);
    let model =
        MultiOutputGp::fit_to(&Dataset::new(x.view(), y.view())?.with_time(0, &TIME)?, &options, &job())?;
    let (summary, whole) = (model.summary(), answers(&model));
    assert_eq!((model.grid().time, summary.fields, model.partitions().len()), (Some(&TIME[..]), 1, 2));
    assert_eq!((model.parameter_draws().rows(), model.draws(&job())?.covariance.rows()), (8, 8));
    assert!(model.coefficients()[(0, 0)].is_finite() && model.covariance(&job())?[(0, 0)] > 0.0);
    let theta = Matrix::new(1, summary.theta.len(), &summary.theta[..])?;
    assert!((model.log_likelihood(theta, false, &job())?[(0, 0)] - summary.log_likelihood).abs() < 1e-9);
    assert_invalid(model.log_likelihood(at.view(), false, &job()), "parameters");

    let last = Sites::new(at.view()).at_times(&TIME[2..]);
    let mean = Array2::from(model.predict_at(last, Detail::Mean, &job())?.mean);
    assert_close(mean.view(), whole.mean.part(.., 2..), 1e-6, "the last step");
    let variance = Array2::from(model.field_covariance(last, &job())?);
    assert_close(variance.view(), whole.variance.part(.., 2..), 1e-6, "its variance");
    assert!(model.average_variance(last, &job())?[(0, 0)] <= variance.sum());
    assert_invalid(model.predict_at(last.at_places(at.view()), Detail::Mean, &job()), "without space");
    Ok(())
}
