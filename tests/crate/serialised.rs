//! The models in serde's formats: what each release wrote, and round trips.

use std::fs;

use dynagp::{
    AnyModel, Dataset, Emulator, Fit, Gp, LocalGp, LocalSvdGp, Model, MultiOutputGp, Predict, SvdGp,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::common::{
    Part, answers, asked, assert_close, bits, fixture, fixtures, job, read_json, rows, runs, targets,
};

fn check_round_trips<M: Predict + Serialize + DeserializeOwned>(model: &M) {
    let copies: [M; 5] = [
        serde_json::from_str(&serde_json::to_string(model).unwrap()).unwrap(),
        serde_json::from_value(serde_json::to_value(model).unwrap()).unwrap(),
        rmp_serde::from_slice(&rmp_serde::to_vec(model).unwrap()).unwrap(),
        rmp_serde::from_slice(&rmp_serde::to_vec_named(model).unwrap()).unwrap(),
        postcard::from_bytes(&postcard::to_allocvec(model).unwrap()).unwrap(),
    ];
    let expected = bits(model);
    copies.iter().for_each(|copy| assert_eq!(bits(copy), expected));
}

fn check<M: Fit<Options: Default> + Serialize + DeserializeOwned>(name: &str) {
    let all = read_json(&fixture("version-1/serde/expected.json"));
    let [mean, variance] = ["mean", "variance"].map(|key| rows(&all["models"][name][key]));
    assert_eq!(rows(&all["targets"]), targets());
    let [text, packed, card] = ["json", "msgpack", "postcard"]
        .map(|ending| fs::read(fixture(&format!("version-1/serde/{name}.{ending}"))).unwrap());
    let old: [M; 4] = [
        serde_json::from_slice(&text).unwrap(),
        serde_json::from_value(serde_json::from_slice::<Value>(&text).unwrap()).unwrap(),
        rmp_serde::from_slice(&packed).unwrap(),
        postcard::from_bytes(&card).unwrap(),
    ];
    for found in old.iter().map(answers) {
        assert_close(found.mean.view(), mean.view(), 1e-6, name);
        assert_close(found.variance.view(), variance.view(), 2e-3, name);
    }
    check_round_trips(&old[0]);
    assert!(postcard::from_bytes::<M>(&card[..card.len() / 2]).is_err());

    let (x, y) = (rows(&all["x"]), rows(&all["y"]).part(.., ..mean.ncols()).to_owned());
    let model = M::fit_to(&Dataset::new(x.view(), y.view()).unwrap(), &Default::default(), &job()).unwrap();
    check_round_trips(&model);
    let mut newer = serde_json::to_value(&model).unwrap();
    newer["version"] = json!(99);
    assert!(serde_json::from_str::<M>(&newer.to_string()).is_err());
}

#[test]
fn emulator() {
    check::<Emulator>("Emulator");
}

#[test]
fn gp() {
    check::<Gp>("Gp");
}

#[test]
fn local_gp() {
    check::<LocalGp>("LocalGp");
}

#[test]
fn local_svd_gp() {
    check::<LocalSvdGp>("LocalSvdGp");
}

#[test]
fn multi_output_gp() {
    check::<MultiOutputGp>("MultiOutputGp");
}

#[test]
fn svd_gp() {
    check::<SvdGp>("SvdGp");
}

/// Postcard has no field names, so these files fix the order of the fields. Each holds the core of the model
/// file of its name, as `postcard::to_allocvec` of its release wrote it.
#[test]
fn later_versions_are_read_by_position() {
    fn read<M: DeserializeOwned + Into<AnyModel>>(_like: &M, bytes: &[u8]) -> AnyModel {
        postcard::from_bytes::<M>(bytes).unwrap().into()
    }
    let paths = fixtures(&["version-2/serde", "version-3/serde"], "postcard");
    assert_eq!(paths.len(), 15 + 12);
    for path in paths {
        let (version, name) = (path.ancestors().nth(2).unwrap(), path.with_extension("dynagp"));
        let files = ["", "more"].map(|folder| version.join(folder).join(name.file_name().unwrap()));
        let model = Model::load(files.iter().find(|file| file.exists()).unwrap()).unwrap();
        let bytes = fs::read(&path).unwrap();
        let found = match model.fitted() {
            AnyModel::DynamicEmulator(core) => read(&**core, &bytes),
            AnyModel::Emulator(core) => read(&**core, &bytes),
            AnyModel::Gp(core) => read(&**core, &bytes),
            AnyModel::LocalGp(core) => read(&**core, &bytes),
            AnyModel::LocalSvdGp(core) => read(&**core, &bytes),
            AnyModel::MeshEmulator(core) => read(&**core, &bytes),
            AnyModel::MultiOutputGp(core) => read(&**core, &bytes),
            AnyModel::SvdGp(core) => read(&**core, &bytes),
            other => panic!("no release has {other:?}"),
        };
        let [found, expected] = [&found, model.fitted()].map(|each| asked(each, |own| bits(own)));
        assert_eq!(found, expected, "{}", path.display());
    }
}

/// JSON has no infinity, which an open bound and a normal distribution's degrees of freedom both are.
#[test]
fn open_bounds_and_constant_outputs_survive() {
    let (x, y) = runs();
    let y = 0.0 * y;
    let data =
        Dataset::new(x.view(), y.view()).unwrap().with_output_bounds(&[-1.0], &[f64::INFINITY]).unwrap();
    check_round_trips(&Emulator::fit_to(&data, &Default::default(), &job()).unwrap());
}

#[test]
fn parts_that_disagree_are_refused() {
    let mut model = read_json(&fixture("version-1/serde/Gp.json"));
    model["posterior"]["hyper"]["correlation"]["weights"] = json!([1.0]);
    assert!(serde_json::from_value::<Gp>(model).unwrap_err().to_string().contains("do not agree"));
}
