//! Refuses work that cannot fit in memory, before any of it is allocated.

use sysinfo::{MemoryRefreshKind, System};

use crate::{Error, Result};

/// Requests below this many bytes are not worth a look at the system.
const SMALL: f64 = 16e6;
/// Bytes left over for the small buffers that no request counts.
const SPARE: f64 = 32e6;

/// Fails unless `values` more floats fit. `what` names the work and `advice` the way out.
pub(crate) fn reserve(values: f64, what: &str, advice: &str) -> Result<()> {
    let bytes = 8.0 * values;
    let fits = bytes < SMALL
        || (bytes + SPARE <= room(available(), &|path| std::fs::read_to_string(path).ok())
            && Vec::<u8>::new().try_reserve_exact(bytes as usize).is_ok());
    if fits {
        return Ok(());
    }
    let gigabytes = bytes / 1e9;
    Err(Error::TooLarge(format!(
        "{what} needs about {gigabytes:.2} GB of memory, more than there is; {advice}"
    )))
}

/// The bytes that the machine has to give; infinite if it does not say.
fn available() -> f64 {
    let mut system = System::new();
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    // macOS compresses what is in use as more is asked for, so what it calls available is no limit.
    let bytes = if cfg!(target_os = "macos") { system.total_memory() } else { system.available_memory() };
    if system.total_memory() == 0 { f64::INFINITY } else { bytes as f64 }
}

/// What this process may still take of the machine's `room`, under the limits that Linux sets on it and on its control
/// groups. `read` gives the text of a file.
fn room(mut room: f64, read: &dyn Fn(&str) -> Option<String>) -> f64 {
    let number = |path: &str, label: &str| -> Option<f64> {
        read(path)?.split_once(label)?.1.split_whitespace().next()?.parse().ok()
    };
    for (limit, usage) in [("Max address space", "VmSize:"), ("Max data size", "VmData:")] {
        if let (Some(limit), Some(used)) =
            (number("/proc/self/limits", limit), number("/proc/self/status", usage))
        {
            room = room.min(limit - 1024.0 * used);
        }
    }
    for line in read("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, limit, usage, cache, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => ("", "max", "current", "inactive_file ", path),
            [_, "memory", path] => {
                ("/memory", "limit_in_bytes", "usage_in_bytes", "total_inactive_file ", path)
            }
            _ => continue,
        };
        // A batch system caps the job, which lies above the group of its step.
        for group in std::path::Path::new(path).ancestors() {
            let group = group.to_string_lossy();
            let file =
                |name: &str| format!("/sys/fs/cgroup{root}{}/memory.{name}", group.trim_end_matches('/'));
            if let Some(limit) = number(&file(limit), "") {
                // Cached files count as used, but give way.
                let cached: f64 = [cache, &format!("\n{}", cache.replace("inactive", "active"))]
                    .iter()
                    .filter_map(|label| number(&file("stat"), label))
                    .sum();
                room = room.min(limit - number(&file(usage), "").unwrap_or(0.0) + cached);
            }
        }
    }
    room
}

#[cfg(test)]
mod tests {
    fn room(files: &[(&str, &str)]) -> f64 {
        super::room(1_024_000.0, &|path| files.iter().find(|file| file.0 == path).map(|file| file.1.into()))
    }

    #[test]
    fn the_machine_says_what_it_has() {
        assert!((1e7..1e15).contains(&super::available()));
    }

    #[test]
    fn what_is_in_use_counts_against_each_limit() {
        assert_eq!(room(&[]), 1_024_000.0);
        let own = [
            ("/proc/self/limits", "Max address space 5000 unlimited"),
            ("/proc/self/status", "VmSize: 1 kB"),
        ];
        assert_eq!(room(&own), 3976.0);
        let job = [
            ("/proc/self/cgroup", "0::/job/step\n"),
            ("/sys/fs/cgroup/job/step/memory.max", "max"),
            ("/sys/fs/cgroup/job/memory.max", "900"),
            ("/sys/fs/cgroup/job/memory.current", "700"),
            ("/sys/fs/cgroup/job/memory.stat", "anon 550\ninactive_file 100\nactive_file 50\n"),
        ];
        assert_eq!(room(&job), 350.0);
        let older = [
            ("/proc/self/cgroup", "4:memory:/job\n"),
            ("/sys/fs/cgroup/memory/job/memory.limit_in_bytes", "900"),
            ("/sys/fs/cgroup/memory/job/memory.usage_in_bytes", "700"),
        ];
        assert_eq!(room(&older), 200.0);
    }
}
