//! `Model` and its files.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use dynagp::ndarray::{ArrayView, Dimension};
use dynagp::{
    AnyModel, Dataset, Detail, Emulator, Error, Fit, Gp, LocalGp, LocalSvdGp, Model, MultiOutputGp, Result,
    SvdGp,
};

use crate::common::{
    Part, TIME, answers, asked, assert_close, assert_invalid, bits, fixture, fixtures, job, read_json, rows,
    runs,
};

/// An empty folder of one test's own.
fn scratch(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    drop(fs::remove_dir_all(&folder));
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn saved(model: &Model, path: &Path) -> Result<Model> {
    model.save(path)?;
    let loaded = Model::load(path)?;
    assert_eq!(asked(loaded.fitted(), |own| bits(own)), asked(model.fitted(), |own| bits(own)));
    assert_eq!((loaded.input_names(), loaded.input_bounds()), (model.input_names(), model.input_bounds()));
    assert_eq!((loaded.output_shape(), loaded.time()), (model.output_shape(), model.time()));
    Ok(loaded)
}

#[test]
fn every_kind_is_fitted_saved_and_loaded() -> Result<()> {
    fn check<M: Fit<Options: Default> + Into<AnyModel>>(
        y: ArrayView<'_, f64, impl Dimension>,
    ) -> Result<Model> {
        let (x, shape) = (runs().0, y.shape()[1..].to_vec());
        let data = Dataset::new(x.view(), y.view())?.with_input_names(["rate", "höhe \"1\""])?;
        let data = if shape.is_empty() { data } else { data.with_time(0, &TIME)? };
        let model = Model::fit::<M>(&data, &Default::default(), &job())?;
        assert_eq!(model.input_names().unwrap(), ["rate", "höhe \"1\""]);
        assert_eq!(model.input_bounds()[0], (x[[3, 0]], x[[8, 0]]));
        assert_eq!((model.output_shape(), model.time()), (&shape[..], shape.first().map(|_| (0, &TIME[..]))));
        saved(&model, &scratch("kinds").join("model.dynagp"))
    }
    let y = runs().1;
    assert!(matches!(check::<Emulator>(y.view())?.fitted(), AnyModel::Emulator(_)));
    assert!(matches!(check::<Gp>(y.column(0))?.fitted(), AnyModel::Gp(_)));
    assert!(matches!(check::<LocalGp>(y.column(0))?.fitted(), AnyModel::LocalGp(_)));
    assert!(matches!(check::<LocalSvdGp>(y.view())?.fitted(), AnyModel::LocalSvdGp(_)));
    assert!(matches!(check::<MultiOutputGp>(y.view())?.fitted(), AnyModel::MultiOutputGp(_)));
    assert!(matches!(check::<SvdGp>(y.view())?.fitted(), AnyModel::SvdGp(_)));
    Ok(())
}

#[test]
fn a_model_joins_only_runs_of_its_shape() -> Result<()> {
    let (x, y) = runs();
    let data = Dataset::new(x.view(), y.view())?.with_output_bounds(&[6.0], &[f64::INFINITY])?;
    let fitted = SvdGp::fit_to(&data, &Default::default(), &job())?;
    let model = saved(&Model::new(fitted.clone(), &data)?, &scratch("joined").join("model.dynagp"))?;
    assert_eq!(answers(&model), answers(&fitted));
    assert_invalid(Model::new(fitted.clone(), &Dataset::new(x.view(), y.column(0))?), "outputs");
    assert_invalid(Model::new(fitted, &Dataset::new(x.part(.., ..1), y.view())?), "inputs");
    Ok(())
}

#[test]
fn fields_join_only_runs_on_their_grid() -> Result<()> {
    let (x, y) = runs();
    let plain = Dataset::new(x.view(), y.view())?;
    let fitted = MultiOutputGp::fit_to(&plain.clone().with_time(0, &TIME)?, &Default::default(), &job())?;
    assert_invalid(Model::new(fitted, &plain), "grid");
    Ok(())
}

#[test]
fn every_kept_file_gives_the_answers_of_python() -> Result<()> {
    let paths =
        fixtures(&["version-1", "version-1/more", "version-2", "version-3", "version-3/more"], "dynagp");
    assert_eq!(paths.len(), 81);
    for path in paths {
        let (model, name) = (Model::load(&path)?, path.display().to_string());
        let expected = read_json(&path.with_extension("json"));
        let expected = expected.get("answers").unwrap_or(&expected);
        let expected = expected.get("given").unwrap_or(expected);
        let x = rows(&expected["X"]);
        let found = asked(model.fitted(), |own| own.predict_array(x.view(), Detail::Variance, &job()))?;
        // Another CPU rounds differently, and the local models fit anew at each target.
        assert_close(found.mean.view(), rows(&expected["mean"]).view(), 1e-6, &name);
        assert_close(found.variance.sqrt().view(), rows(&expected["std"]).view(), 1e-3, &name);
        saved(&model, &scratch("again").join("model.dynagp"))?;
    }
    Ok(())
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let (path, whole) =
        (scratch("damaged").join("model.dynagp"), fs::read(fixture("version-1/GP.dynagp")).unwrap());
    assert!(matches!(Model::load(&path), Err(Error::Io { kind: ErrorKind::NotFound, .. })));
    let with = |place: usize, byte: u8| [&whole[..place], &[byte], &whole[place + 1..]].concat();
    for (bytes, words) in [
        (b"x,y\n1,2\n".to_vec(), "not a dynagp model file"),
        (whole[..1000].to_vec(), "cut off"),
        (with(1000, !whole[1000]), "checksum"),
        (with(8, 99), "upgrade dynagp"),
    ] {
        fs::write(&path, bytes).unwrap();
        let result = Model::load(&path);
        assert!(matches!(&result, Err(Error::Unreadable(message)) if message.contains(words)), "{result:?}");
    }
}

#[test]
fn saving_replaces_a_file_and_leaves_nothing_else() -> Result<()> {
    let (folder, model) = (scratch("replaced"), Model::load(fixture("version-1/GP.dynagp"))?);
    assert!(matches!(model.save(folder.join("no/model")), Err(Error::Io { kind: ErrorKind::NotFound, .. })));
    assert!(matches!(model.save(&folder), Err(Error::Io { .. })));
    fs::write(folder.join("model"), "old").unwrap();
    saved(&model, &folder.join("model"))?;
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    Ok(())
}
