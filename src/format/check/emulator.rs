//! The default model.

use super::gp::{check_hyper, check_posterior, check_sizes};
use super::{Check, check_map, check_runs, is_finite, require, shape};
use crate::emulator::{candidates, stack::Stack};
use crate::format::convert::Convert;
use crate::format::v2::Link;
use crate::format::v2::emulator::{
    Classifier, Corrected, Emulator, Exact, Failures, Field, FieldNetwork, Layout, Member, Networks, Pair,
    Part, Refinement, Scatter, Spread, Untested,
};
use crate::format::v3;
use crate::{Matrix, Result};

/// No release has factored a larger reference GP.
const MOST_EXACT: usize = 2400;

/// The numbers of runs, inputs and outputs.
type Sizes = (usize, usize, usize);

impl Check for Emulator {
    fn check(&self) -> Result<()> {
        let Self { training, pilot, members, spread, .. } = self;
        let sizes @ (n, inputs, outputs) = check_runs(&training.runs, 5)?;
        training.options.clone().restore().validate()?;
        require!("the runs": [0, n].contains(&training.noise.len()));
        require!("the pilot":
            !pilot.fits.is_empty() && pilot.even_warp.len() == inputs,
            pilot.fits.iter().all(|fit| fit.0.warp.len() == inputs),
        );
        require!("the report": self.report.unseen_pairs.as_flattened().iter().all(|&j| j < training.runs.frame.inputs));
        pilot.fits.iter().try_for_each(|fit| check_hyper(&fit.0, inputs))?;
        for (_, member) in members {
            match member {
                Member::Exact(exact) => check_exact(exact, sizes)?,
                Member::Field(field) => check_field(field, sizes)?,
                Member::LowRank(member) => {
                    check_corrected(
                        member,
                        (check_posterior(&member.trend.fit, inputs, false)?, inputs),
                        sizes,
                    )?;
                }
                Member::Networks(member) => {
                    check_corrected(member, check_networks(&member.trend, inputs)?, sizes)?
                }
            }
        }
        if let Some(Scatter { centre, departures, most, .. }) = &training.scatter {
            require!("the noise": [centre.len(), most.len()] == [outputs; 2], !training.runs.replicates.is_empty());
            departures.iter().try_for_each(|departures| check_exact(departures, sizes))?;
        }
        if let Some(Failures { x, failed, classifier }) = &self.failures {
            require!("the failures": shape(x) == (failed.len(), inputs) && is_finite(x));
            if let Some(Classifier { fit, .. }) = classifier {
                require!("the failures": check_posterior(fit, inputs, true)? == 1);
            }
        }
        for Refinement { runs, offset, fit, amplitude, noise, report, .. } in &self.refinements {
            let (count, its_inputs, its_outputs) = check_runs(runs, 1)?;
            require!("a fidelity":
                (its_inputs, its_outputs) == (inputs, outputs) && self.level.is_some(),
                check_posterior(fit, inputs, true)? == outputs && fit.x.rows() == count,
                [offset, amplitude, noise].map(Vec::len) == [outputs; 3],
                report.unseen_pairs == self.report.unseen_pairs,
            );
        }
        self.layout.iter().try_for_each(|layout| check_layout(layout, outputs))?;
        check_spread(spread, sizes)
    }
}

/// What version 3 adds to the `stack`, whose own record has been checked.
pub(in crate::format) fn check_additions(
    additions: &v3::Emulator,
    Stack { training, members, .. }: &Stack,
) -> Result<()> {
    let v3::Emulator { encodings, noises, pupils, patches, held_out, .. } = additions;
    let sizes @ (n, inputs, outputs) = (training.len(), training.runs.x.cols(), training.runs.y.cols());
    let is_sound = |encoding: &v3::Encoding| match encoding {
        v3::Encoding::Linear | v3::Encoding::Log => true,
        v3::Encoding::Cosine(period) | v3::Encoding::Sine(period) => {
            period.start.is_finite() && period.length.is_finite() && period.length > 0.0
        }
    };
    require!("the inputs": [0, inputs].contains(&encodings.len()), encodings.iter().all(is_sound));
    require!("the widths": [0, outputs].contains(&noises.len()));
    let v3::HeldOut { points, errors, deviations } = held_out;
    let count = points.rows();
    require!("the held-out runs":
        count == 0 || [points, errors, deviations].map(shape) == [inputs, outputs, outputs].map(|cols| (count, cols)),
        [points, errors, deviations].into_iter().all(is_finite),
    );
    require!("the members": [0, members.len()].contains(&pupils.len()));
    for (pupil, (_, member)) in pupils.iter().zip(members) {
        require!("the members": pupil.is_none() || matches!(member, candidates::Member::Field(_)));
        if let (Some(pupil), candidates::Member::Field(field)) = (pupil, member) {
            check_field_network(pupil, (field.layout.places.cols(), field.layout.channels()), sizes)?;
        }
    }
    patches.iter().try_for_each(|v3::Patch { outputs: own, gp }| {
        require!("a patch": own.is_sorted_by(|a, b| a < b) && own.last().is_some_and(|&l| l < outputs));
        check_exact(gp, (n, inputs, own.len()))
    })
}

fn check_layout(Layout { places, cells }: &Layout, outputs: usize) -> Result<()> {
    let mut sorted: Vec<usize> = cells.iter().flatten().copied().collect();
    sorted.sort_unstable();
    require!("the layout": sorted.into_iter().eq(0..outputs), places.rows() > 0, cells.len().is_multiple_of(places.rows()));
    Ok(())
}

fn check_exact(exact: &Exact, (_, inputs, outputs): Sizes) -> Result<()> {
    let mut rank = 0;
    for Part { fit, extra } in &exact.parts {
        let width = inputs + extra.directions.rows() + extra.leading.len();
        require!("an exact GP":
            fit.hyper.warp.len() == width && extra.leading.len() <= rank,
            extra.directions.rows() == 0 || extra.directions.cols() == inputs,
        );
        rank += check_posterior(fit, width, false)?;
    }
    require!("an exact GP":
        rank > 0 && shape(&exact.curves) == (outputs, rank),
        exact.map.links.iter().all(|link| matches!(link, Link::Root(_))),
    );
    check_map(&exact.map, outputs)
}

fn check_field(field: &Field, sizes @ (_, inputs, outputs): Sizes) -> Result<()> {
    let Layout { places, cells } = &field.layout;
    check_layout(&field.layout, outputs)?;
    require!("the field networks": field.warp.len() == inputs && !field.networks.is_empty());
    let ends = (places.cols(), cells.len() / places.rows());
    field.networks.iter().try_for_each(|network| check_field_network(network, ends, sizes))?;
    field.residual.as_ref().map_or(Ok(()), |residual| check_exact(residual, sizes))
}

fn check_field_network(
    network: &FieldNetwork,
    (coordinates, channels): (usize, usize),
    (n, inputs, outputs): Sizes,
) -> Result<()> {
    let heads = check_layers(&network.layers, inputs + coordinates)?.0;
    require!("a field network":
        network.gain.len() == inputs && network.offset.len() == outputs,
        heads > 0 && shape(&network.heads) == (channels, heads),
        network.unseen.is_sorted_by(|a, b| a < b) && network.unseen.iter().all(|&run| run < n),
        network.unseen.len() + 2 <= n,
    );
    Ok(())
}

/// The outputs of a network on so many `inputs`, and the width of its last hidden layer.
fn check_layers(layers: &[Matrix], inputs: usize) -> Result<(usize, usize)> {
    let outputs =
        layers.iter().try_fold(inputs, |width, layer| (layer.cols() == width + 1).then_some(layer.rows()));
    require!("a network": !layers.is_empty() && outputs.is_some());
    Ok((outputs.unwrap_or(0), layers[layers.len() - 1].cols() - 1))
}

/// Returns the numbers of components and of features.
fn check_networks(networks: &Networks, inputs: usize) -> Result<(usize, usize)> {
    let ends =
        networks.layers.iter().map(|layers| check_layers(layers, inputs)).collect::<Result<Vec<_>>>()?;
    require!("the networks":
        [networks.warp.len(), networks.gain.len()] == [inputs; 2],
        !ends.is_empty() && ends.iter().all(|end| *end == ends[0]),
        networks.projection.cols() == ends[0].1 && !networks.projection.values().is_empty(),
    );
    Ok((ends[0].0, networks.projection.rows()))
}

fn check_corrected<T>(
    member: &Corrected<T>,
    (rank, features): (usize, usize),
    (n, _, outputs): Sizes,
) -> Result<()> {
    require!("a trend": rank > 0 && shape(&member.curves) == (outputs, rank));
    let Some(correction) = &member.correction else { return Ok(()) };
    require!("a local GP":
        shape(&correction.trend) == (n, rank),
        shape(&correction.points) == (n, features) && is_finite(&correction.points),
    );
    check_sizes(&correction.sizes, 1, n)?;
    check_hyper(&correction.hyper, features)
}

fn check_untested(
    Untested { amplitude, levels, star, .. }: &Untested,
    inputs: usize,
    outputs: usize,
) -> bool {
    let has_inputs = |pair: &Pair| star.centre.len() == inputs && pair.inputs.iter().all(|&j| j < inputs);
    amplitude.len() == outputs && levels.len() == inputs && star.pairs.iter().all(has_inputs)
}

fn check_spread(spread: &Spread, (n, inputs, outputs): Sizes) -> Result<()> {
    let (count, rule, reference) = (spread.checked.len(), &spread.rule, &spread.reference);
    require!("the widths":
        (1..=n).contains(&count) && spread.checked.iter().all(|&run| run < n),
        shape(&reference.points) == (count, inputs) && is_finite(&reference.points),
        shape(&spread.sizes) == (count, outputs) && spread.patterns.cols() == outputs,
        [&spread.typical, &spread.prior, &spread.scatter, &spread.alone].map(Vec::len) == [outputs; 4],
        spread.untested.as_ref().is_none_or(|part| check_untested(part, inputs, outputs)),
        [0, count].contains(&reference.noise.len()) && (count <= MOST_EXACT || !reference.exact),
        spread.freedom.is_none_or(|freedom| freedom > 2.0),
        (1..=1024).contains(&reference.neighbors) && rule.outside.0 <= rule.outside.1,
    );
    check_hyper(&reference.scales, inputs)?;
    check_hyper(&reference.hyper, inputs)
}
