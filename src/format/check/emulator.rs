//! The default model.

use super::gp::{check_hyper, check_posterior, check_sizes};
use super::{Check, check_map, check_runs, is_finite, require, shape};
use crate::format::convert::Convert;
use crate::format::v2::Link;
use crate::format::v2::emulator::{Corrected, Emulator, Exact, Member, Networks, Spread};
use crate::{Matrix, Result};

/// The numbers of runs, inputs and outputs.
type Sizes = (usize, usize, usize);

impl Check for Emulator {
    fn check(&self) -> Result<()> {
        let Self { training, pilot, members, spread, .. } = self;
        let sizes @ (n, inputs, _) = check_runs(&training.runs)?;
        training.options.clone().restore().validate()?;
        require!("the runs": n >= 5 && [0, n].contains(&training.noise.len()));
        require!("the pilot":
            !pilot.fits.is_empty() && pilot.even_warp.len() == inputs,
            pilot.fits.iter().all(|fit| fit.0.warp.len() == inputs),
        );
        pilot.fits.iter().try_for_each(|fit| check_hyper(&fit.0, inputs))?;
        for (_, member) in members {
            match member {
                Member::Exact(exact) => check_exact(exact, sizes)?,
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
        check_spread(spread, sizes)
    }
}

fn check_exact(exact: &Exact, (_, inputs, outputs): Sizes) -> Result<()> {
    let rank = exact.fits.iter().map(|fit| check_posterior(fit, inputs, false)).sum::<Result<usize>>()?;
    require!("an exact GP":
        rank > 0 && shape(&exact.curves) == (outputs, rank),
        exact.fits.iter().all(|fit| fit.hyper.warp.len() == inputs),
        exact.map.links.iter().all(|link| matches!(link, Link::Root(_))),
    );
    check_map(&exact.map, outputs)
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

fn check_spread(spread: &Spread, (n, inputs, outputs): Sizes) -> Result<()> {
    let (count, rule) = (spread.checked.len(), &spread.rule);
    require!("the widths":
        (1..=n).contains(&count) && spread.checked.iter().all(|&run| run < n),
        shape(&spread.points) == (count, inputs) && is_finite(&spread.points),
        shape(&spread.sizes) == (count, outputs) && spread.patterns.cols() == outputs,
        [&spread.typical, &spread.prior, &spread.scatter, &spread.alone].map(Vec::len) == [outputs; 4],
        spread.freedom.is_none_or(|freedom| freedom > 2.0),
        (1..=1024).contains(&rule.neighbors) && rule.outside.0 <= rule.outside.1,
    );
    check_hyper(&spread.hyper, inputs)
}
