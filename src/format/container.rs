//! The outer layer of a model file, which all versions share: a version, sections of bytes, and a checksum.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use sha2::{Digest, Sha256};

use super::VERSION;
use crate::{Error, Result, memory};

/// As in PNG, the first byte and the newline show a transfer that took the file for text.
const MAGIC: &[u8; 8] = b"\x89DYNAGP\n";
/// The magic bytes, the version and the count of sections.
const START: usize = 16;
/// The bytes of a SHA-256.
const DIGEST: usize = 32;
/// Far above what any model needs. It bounds what a damaged header can make a reader allocate.
const MOST_SECTIONS: usize = 4096;

/// The pieces of a file, in order.
pub(super) fn pack(mut sections: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
    if sections.len() > MOST_SECTIONS {
        return Err(Error::Invalid("the model's options hold too many arrays for a file; use lists".into()));
    }
    let mut start = [&MAGIC[..], &VERSION.to_le_bytes(), &(sections.len() as u32).to_le_bytes()].concat();
    start.extend(sections.iter().flat_map(|section| (section.len() as u64).to_le_bytes()));
    sections.insert(0, start);
    sections.push(sections.iter().fold(Sha256::new(), Sha256::chain_update).finalize().to_vec());
    Ok(sections)
}

/// Writes under another name and then renames, so that a failure leaves an older file whole.
pub(super) fn write(path: &Path, pieces: &[Vec<u8>]) -> Result<()> {
    static DRAFTS: AtomicUsize = AtomicUsize::new(0);
    let fill = |file: &mut File| pieces.iter().try_for_each(|piece| file.write_all(piece));
    let older = fs::metadata(path).ok();
    if older.as_ref().is_some_and(|older| !older.is_file()) {
        // A pipe or a device has no contents to keep, and must not be replaced.
        return File::create(path).and_then(|mut file| fill(&mut file)).map_err(|why| Error::io(path, &why));
    }
    // A link keeps pointing at the file.
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let draft =
        target.with_file_name(format!(".dynagp-{}-{}.tmp", std::process::id(), DRAFTS.fetch_add(1, Relaxed)));
    let replace = |mut file: File| {
        older.map_or(Ok(()), |older| file.set_permissions(older.permissions()))?;
        fill(&mut file)?;
        file.sync_all()?;
        drop(file);
        fs::rename(&draft, &target)
    };
    File::create_new(&draft)
        .and_then(|file| replace(file).inspect_err(|_| drop(fs::remove_file(&draft))))
        .map_err(|why| Error::io(path, &why))
}

/// The version and the sections. No size is believed before it has been held against the size of the file.
pub(super) fn read(path: &Path) -> Result<(u32, Vec<Vec<u8>>)> {
    let (failed, name) = (|why: io::Error| Error::io(path, &why), path.display());
    let mut file = File::open(path).map_err(failed)?;
    let size = u128::from(file.metadata().map_err(failed)?.len());
    let mut take = |count: usize| {
        let mut bytes = Vec::with_capacity(count);
        Read::by_ref(&mut file).take(count as u64).read_to_end(&mut bytes).map(|_| bytes).map_err(failed)
    };
    let at_least = |needed: u128| match size >= needed {
        true => Ok(()),
        false => Err(Error::Unreadable(format!(
            "{name} is cut off or damaged: it has {size} bytes of at least {needed}; \
             copy it again, or fit and save the model again"
        ))),
    };

    let start = take(START)?;
    if !MAGIC.starts_with(&start[..start.len().min(MAGIC.len())]) {
        let message = format!("{name} is not a dynagp model file; pass a file written by model.save");
        return Err(Error::Unreadable(message));
    }
    at_least(START as u128)?;
    let &[_, _, version, count] = start.as_chunks().0 else {
        return Err(damaged(path, "it shrank while read"));
    };
    let (version, count) = (u32::from_le_bytes(version), u32::from_le_bytes(count) as usize);
    if version > VERSION {
        return Err(Error::Unreadable(format!(
            "{name} has format version {version}, newer than the {VERSION} that this dynagp reads; \
             upgrade dynagp (if it is up to date, the file is damaged)"
        )));
    }
    if version == 0 || !(1..=MOST_SECTIONS).contains(&count) {
        return Err(damaged(path, format!("it declares version {version} and {count} sections")));
    }
    at_least((START + 8 * count) as u128)?;
    let table = take(8 * count)?;
    let lengths = table.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes));
    let declared = (START + table.len() + DIGEST) as u128 + lengths.clone().map(u128::from).sum::<u128>();
    at_least(declared)?;
    if size > declared {
        return Err(damaged(path, format!("it has {size} bytes but declares {declared}")));
    }
    // The bytes, and the model that they become.
    memory::reserve(size as f64 / 4.0, "this model file", "load it on a larger machine")?;
    let sections = lengths.map(|length| take(length as usize)).collect::<Result<Vec<_>>>()?;
    let digest = [&start, &table].into_iter().chain(&sections).fold(Sha256::new(), Sha256::chain_update);
    if take(DIGEST)?[..] != digest.finalize()[..] {
        return Err(damaged(path, "its checksum does not match"));
    }
    Ok((version, sections))
}

pub(super) fn damaged(path: &Path, reason: impl std::fmt::Display) -> Error {
    let name = path.display();
    Error::Unreadable(format!(
        "{name} is damaged: {reason}; restore it from a copy, or fit and save the model again"
    ))
}
