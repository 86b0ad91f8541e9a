//! Threads, cancellation and progress.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Error, Result};

/// The threads that a piece of work may use, and a handle by which another thread watches or stops it.
///
/// No result depends on the number of threads.
#[derive(Debug, Default)]
pub struct Job {
    threads: usize,
    cancelled: AtomicBool,
    done: AtomicUsize,
    total: AtomicUsize,
}

impl Job {
    /// A job on `threads` threads. Zero, as in [`Job::default`], means every core that the process may use,
    /// or `OMP_NUM_THREADS` if that is fewer.
    pub fn new(threads: usize) -> Self {
        Self { threads, ..Self::default() }
    }

    /// Makes the work return [`Error::Cancelled`] at its next check.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Units of work done, and units announced so far. The second grows when a new stage begins.
    pub fn progress(&self) -> (usize, usize) {
        (self.done.load(Relaxed), self.total.load(Relaxed))
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(crate) fn announce(&self, units: usize) {
        self.total.fetch_add(units, Relaxed);
    }

    pub(crate) fn advance(&self, units: usize) -> Result<()> {
        self.done.fetch_add(units, Relaxed);
        self.check()
    }

    /// Runs `work` so that every rayon call inside it uses this job's threads.
    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        if rayon::current_thread_index().is_some() && IN_OUR_POOL.get() {
            return work();
        }
        self.pool()?.install(work)
    }

    /// The private pool of this size. A forked child has none of its parent's threads, so it builds its own.
    pub(crate) fn pool(&self) -> Result<Arc<ThreadPool>> {
        type Key = (u32, usize);
        static POOLS: Mutex<Vec<(Key, Arc<ThreadPool>)>> = Mutex::new(Vec::new());

        let threads = if self.threads == 0 { default_threads() } else { self.threads };
        let key = (std::process::id(), threads);
        if threads == 1 {
            // Callers on many threads, such as a Dask worker's, must not queue for one core.
            return OWN_POOL.with_borrow_mut(|own| match own {
                Some((process, pool)) if *process == key.0 => Ok(pool.clone()),
                _ => {
                    let pool = new_pool(1)?;
                    std::mem::forget(own.replace((key.0, pool.clone()))); // a parent's has no thread to end
                    Ok(pool)
                }
            });
        }
        // Never wait for the lock: after a fork, its holder may not exist.
        let mut pools = POOLS.try_lock().ok();
        if let Some((_, pool)) = pools.iter().flat_map(|pools| pools.iter()).find(|(k, _)| *k == key) {
            return Ok(pool.clone());
        }
        let pool = new_pool(threads)?;
        if let Some(pools) = &mut pools {
            pools.push((key, pool.clone()));
        }
        Ok(pool)
    }
}

fn new_pool(threads: usize) -> Result<Arc<ThreadPool>> {
    ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|index| format!("dynagp-{index}"))
        .start_handler(|_| IN_OUR_POOL.set(true))
        .build()
        .map(Arc::new)
        .map_err(|why| Error::Failed(format!("could not start {threads} threads ({why}); lower n_jobs")))
}

thread_local! {
    static OWN_POOL: std::cell::RefCell<Option<(u32, Arc<ThreadPool>)>> = const { std::cell::RefCell::new(None) };
    static IN_OUR_POOL: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// The cores that this process may use, capped by `OMP_NUM_THREADS`.
pub(crate) fn default_threads() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let cap =
        std::env::var("OMP_NUM_THREADS").ok().and_then(|text| text.split(',').next()?.trim().parse().ok());
    cap.filter(|&cap| cap > 0).map_or(cores, |cap| cores.min(cap))
}
