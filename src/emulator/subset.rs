//! An emulator of some outputs alone. It predicts them as the whole does, and serves for nothing else.

use super::Emulator;
use super::candidates::Member;
use super::candidates::field::Field;
use super::stack::{Patch, Stack};
use super::wrappers::fidelity::Levels;
use crate::Result;
use crate::data::outputs::subset::Cells;
use crate::gp::exact::Exact;

impl Emulator {
    pub(crate) fn at_outputs(&self, outputs: &[usize]) -> Result<Self> {
        let mut model = self.clone();
        let Levels { coarsest: Stack { training, members, patches, spread, .. }, refinements, .. } =
            &mut model.levels;
        let Some(cells) = training.runs.frame.map.keep_outputs(outputs)? else { return Ok(model) };
        cells.columns(&mut training.runs.y);
        for gaps in &mut training.runs.gaps {
            *gaps = gaps.iter().filter_map(|&l| cells.place(l)).collect();
        }
        if let Some(scatter) = &mut training.scatter {
            cells.values(&mut scatter.centre);
            cells.values(&mut scatter.most);
            scatter.departures.iter_mut().try_for_each(|exact| keep_of_exact(exact, &cells))?;
        }
        for (_, member) in members {
            match member {
                Member::Exact(exact) => keep_of_exact(exact, &cells)?,
                Member::Field(field) => keep_of_field(field, &cells)?,
                Member::LowRank(corrected) => cells.rows(&mut corrected.curves),
                Member::Networks(corrected) => cells.rows(&mut corrected.curves),
            }
        }
        for Patch { outputs, gp } in &mut *patches {
            let kept = outputs.iter().enumerate().filter_map(|(k, &l)| Some((k, cells.place(l)?)));
            let (rows, renamed): (Vec<_>, _) = kept.unzip();
            (gp.curves, *outputs) = (gp.curves.select(&rows), renamed);
        }
        patches.retain(|patch| !patch.outputs.is_empty());
        if let Some(untested) = &mut spread.untested {
            untested.mean_prior = Some(untested.mean_of(&spread.prior));
            cells.values(&mut untested.amplitude);
        }
        spread.mean_sizes =
            spread.sizes.iter().map(|row| row.iter().sum::<f64>() / row.len() as f64).collect();
        spread.held_out = Default::default();
        cells.columns(&mut spread.sizes);
        cells.columns(&mut spread.filled);
        cells.columns(&mut spread.patterns);
        for values in [
            &mut spread.typical,
            &mut spread.prior,
            &mut spread.scatter,
            &mut spread.alone,
            &mut spread.noises,
        ] {
            cells.values(values);
        }
        for level in refinements {
            cells.rows(&mut level.fit.alpha);
            cells.columns(&mut level.filled);
            for values in [&mut level.offset, &mut level.amplitude, &mut level.noise] {
                cells.values(values);
            }
        }
        Ok(model)
    }
}

fn keep_of_exact(exact: &mut Exact, cells: &Cells) -> Result<()> {
    if let Some(cells) = exact.map.keep_outputs(cells.list())? {
        cells.rows(&mut exact.curves);
    }
    Ok(())
}

/// The networks are asked only at the places that hold one of the outputs.
fn keep_of_field(field: &mut Field, cells: &Cells) -> Result<()> {
    let layout = &mut field.layout;
    let channels = layout.channels();
    let renamed: Vec<_> = layout.cells.iter().map(|cell| cell.and_then(|l| cells.place(l))).collect();
    let of = |place: usize| &renamed[place * channels..][..channels];
    let kept: Vec<_> =
        (0..layout.places.rows()).filter(|&place| of(place).iter().any(Option::is_some)).collect();
    layout.places = layout.places.select(&kept);
    layout.cells = kept.iter().flat_map(|&place| of(place)).copied().collect();
    field.networks.iter_mut().chain(&mut field.pupil).for_each(|network| cells.values(&mut network.offset));
    field.residual.iter_mut().try_for_each(|exact| keep_of_exact(exact, cells))
}
