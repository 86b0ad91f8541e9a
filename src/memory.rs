//! Refuses work that cannot fit in memory, before any of it is allocated.

use crate::{Error, Result};

/// Requests below this many bytes are not worth a look at the system.
const SMALL: f64 = 256e6;

/// Fails unless `values` more floats fit. `what` names the work and `advice` the way out.
pub(crate) fn reserve(values: f64, what: &str, advice: &str) -> Result<()> {
    let bytes = 8.0 * values;
    let fits = bytes < SMALL
        || match limit() {
            Some(limit) => bytes <= limit,
            None => Vec::<u8>::new().try_reserve_exact(bytes as usize).is_ok(),
        };
    if fits {
        return Ok(());
    }
    let gigabytes = bytes / 1e9;
    Err(Error::TooLarge(format!(
        "{what} needs about {gigabytes:.1} GB of memory, more than there is; {advice}"
    )))
}

/// The least of the free memory, the control group's cap and the address-space cap, on Linux.
fn limit() -> Option<f64> {
    let number_after = |path: &str, label: &str| -> Option<f64> {
        let text = std::fs::read_to_string(path).ok()?;
        text.split_once(label)?.1.split_whitespace().next()?.parse().ok()
    };
    let free = 1024.0 * number_after("/proc/meminfo", "MemAvailable:")?;
    let caps = [
        number_after("/sys/fs/cgroup/memory.max", ""),
        number_after("/proc/self/limits", "Max address space"),
    ];
    Some(caps.into_iter().flatten().fold(free, f64::min))
}
