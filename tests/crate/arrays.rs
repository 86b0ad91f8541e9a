//! `Dataset`, `Fit` and `predict_array`.

use dynagp::ndarray::{Array2, Array3, Axis, ShapeBuilder, Slice, arr0, array};
use dynagp::{
    Dataset, Detail, Emulator, Error, Fit, Gp, Job, LocalGp, LocalSvdGp, Matrix, MatrixRef, MultiOutputGp,
    Result, SvdGp,
};

use crate::common::{Part, TIME, answers, assert_close, assert_invalid, job, runs, simulate, targets};

fn fit<M: Fit<Options: Default>>(data: &Dataset<'_>) -> Result<M> {
    M::fit_to(data, &Default::default(), &job())
}

/// Arrays in any layout give the bits that matrices give, and bad ones give errors.
fn check<M: Fit<Options: Default>>(
    outputs: usize,
    on_matrices: fn(MatrixRef<'_>, MatrixRef<'_>, &M::Options, &Job) -> Result<M>,
) -> Result<()> {
    let ((x, curves), at) = (runs(), targets());
    let y = curves.part(.., ..outputs);
    let model =
        on_matrices(Matrix::from(x.view()).view(), Matrix::from(y).view(), &Default::default(), &job())?;
    let expected = answers(&model);
    assert_close(expected.mean.view(), simulate(&at).part(.., ..outputs), 0.3, "the truth");
    let plain = model.predict(Matrix::from(at.view()).view(), Detail::Variance, &job())?;
    assert_eq!(
        [&Array2::from(plain.mean), &Array2::from(plain.variance)],
        [&expected.mean, &expected.variance]
    );
    for (parts, variance) in expected.covariance.iter().zip(expected.variance.axis_chunks_iter(Axis(0), 1)) {
        let total = parts.loadings.pow2().sum_axis(Axis(0))
            + Array2::from_shape_vec((1, outputs), parts.diagonal.clone()).unwrap();
        assert_close(total.view(), variance, 1e-9, "the diagonal of the covariance");
    }

    let by_column = Array2::from_shape_fn(x.dim().f(), |place| x[place]);
    let spaced = Array2::from_shape_fn((12, 2 * outputs), |(i, l)| y[[11 - i, l / 2]]);
    assert_eq!(
        answers(&fit::<M>(&Dataset::new(
            by_column.view(),
            spaced.part(Slice::from(..).step_by(-1), Slice::from(..).step_by(2))
        )?)?),
        expected
    );
    let reversed = model.predict_array(at.part(Slice::from(..).step_by(-2), ..), Detail::Mean, &job())?;
    assert_eq!(reversed.mean, expected.mean.part(Slice::from(..).step_by(-2), ..));
    assert_eq!((reversed.variance.nrows(), reversed.covariance.len()), (0, 0));
    assert_eq!(model.predict_array(at.part(..0, ..), Detail::Variance, &job())?.mean.dim(), (0, outputs));

    assert_invalid(model.predict_array(at.t(), Detail::Mean, &job()), "3 columns");
    assert_invalid(model.predict_array(array![[0.5, f64::NAN]].view(), Detail::Mean, &job()), "NaN");
    assert_invalid(fit::<M>(&Dataset::new(x.part(1.., ..), y)?).map(drop), "11 rows");
    assert_invalid(fit::<M>(&Dataset::new(x.view(), (&y / 0.0).view())?).map(drop), "infinity");
    assert_invalid(fit::<M>(&Dataset::new(x.part(..0, ..), y.part(..0, ..))?).map(drop), "runs");
    let stopped = job();
    stopped.cancel();
    assert_eq!(model.predict_array(at.view(), Detail::Mean, &stopped), Err(Error::Cancelled));
    Ok(())
}

#[test]
fn emulator() -> Result<()> {
    check(3, Emulator::fit)
}

#[test]
fn gp() -> Result<()> {
    check(1, Gp::fit)
}

#[test]
fn local_gp() -> Result<()> {
    check(1, LocalGp::fit)
}

#[test]
fn local_svd_gp() -> Result<()> {
    check(3, LocalSvdGp::fit)
}

#[test]
fn multi_output_gp() -> Result<()> {
    check(3, MultiOutputGp::fit)
}

#[test]
fn svd_gp() -> Result<()> {
    check(3, SvdGp::fit)
}

#[test]
fn outputs_of_any_dimension_are_flattened_by_rows() -> Result<()> {
    let (x, y) = runs();
    let cube = Array3::from_shape_fn((12, 2, 3).f(), |(i, k, l)| y[[i, l]] + k as f64);
    let flat = Array2::from_shape_fn((12, 6), |(i, l)| cube[[i, l / 3, l % 3]]);
    let expected = answers(&fit::<SvdGp>(&Dataset::new(x.view(), flat.view())?)?);
    assert_eq!(answers(&fit::<SvdGp>(&Dataset::new(x.view(), cube.view().into_dyn())?)?), expected);
    let expected = answers(&fit::<Gp>(&Dataset::new(x.view(), y.part(.., 1..2))?)?);
    assert_eq!(answers(&fit::<Gp>(&Dataset::new(x.view(), y.column(1))?)?), expected);
    Ok(())
}

#[test]
fn bounds_clip_the_mean_and_leave_the_spread() -> Result<()> {
    let (x, y) = runs();
    let data = Dataset::new(x.view(), y.view())?;
    let free = answers(&fit::<SvdGp>(&data)?);
    let bounded = answers(&fit::<SvdGp>(&data.with_output_bounds(&[6.0], &[15.0, 15.0, f64::INFINITY])?)?);
    assert_eq!(bounded.mean, free.mean.clamp(6.0, 15.0));
    assert_ne!(bounded.mean, free.mean);
    assert_eq!((bounded.unclipped, bounded.variance), (free.mean, free.variance));
    Ok(())
}

#[test]
fn known_noise_reaches_the_emulator_and_no_other_model() -> Result<()> {
    let (x, y) = runs();
    let data = Dataset::new(x.view(), y.view())?.with_noise(&[0.5; 12])?;
    let [x, y] = [&x, &y].map(|array| Matrix::from(array.view()));
    let expected = Emulator::fit_with_noise(x.view(), y.view(), &[0.5; 12], &Default::default(), &job())?;
    assert!(expected.report().noise > 0.01);
    assert_eq!(answers(&fit::<Emulator>(&data)?), answers(&expected));
    assert_invalid(fit::<SvdGp>(&data), "noise_sd");
    Ok(())
}

#[test]
fn a_dataset_refuses_what_does_not_suit_it() -> Result<()> {
    let (x, y) = runs();
    assert_invalid(Dataset::new(x.view(), arr0(1.0).view()), "single number");
    let data = || Dataset::new(x.view(), y.view());
    assert_invalid(data()?.with_input_names(["rate"]), "1 names for 2 inputs");
    assert_invalid(data()?.with_time(1, &TIME), "axis 1");
    assert_invalid(data()?.with_time(0, &TIME[..2]), "2 times");
    assert_invalid(data()?.with_time(0, &[0.0, 2.0, 1.0]), "increasing");
    assert_invalid(data()?.with_noise(&[0.1]), "12 runs");
    assert_invalid(data()?.with_noise(&[-0.1; 12]), "negative");
    assert_invalid(data()?.with_output_bounds(&[0.0, 0.0], &[1.0]), "3 outputs");
    assert_invalid(data()?.with_output_bounds(&[2.0], &[1.0]), "low <= high");
    assert_invalid(fit::<MultiOutputGp>(&data()?.with_output_bounds(&[0.0], &[1.0])?), "no output bounds");
    let time_last = Dataset::new(x.view(), y.view().insert_axis(Axis(1)))?.with_time(1, &TIME)?;
    assert_invalid(fit::<MultiOutputGp>(&time_last), "first axis");
    Ok(())
}
