//! What `set` changes and `get` shows: the settings of the pool, and those of directories.

use crate::catalog::settings::{self, Setting};
use crate::catalog::{
    FileLayout, Inherited, Transaction, View, arranging, compression, inodes, progress, stripes,
};
use crate::error::Result;
use crate::format::frames::Compression;
use crate::format::rows::{ROOT, Time};
use crate::fs::Fs;
use crate::ids::{Dated, Ino, StripeId};
use crate::pool::{Flush, Pool};
use crate::reasons::Refusal;

fn set_for_pool(pool: &Pool, txn: &mut Transaction, setting: Setting, value: &str) -> Result<()> {
    settings::set(txn, setting, value);
    if setting != Setting::Groups {
        return Ok(());
    }
    progress::start_rebalance(txn)?;
    let (groups, slots) = (
        settings::groups(txn)?,
        Vec::from_iter(pool.roster().active().map(|it| it.slot)),
    );
    match groups
        .iter()
        .flat_map(|it| it.1)
        .find(|it| !slots.contains(it))
    {
        Some(&slot) => Err(Refusal::NoSuchSlot { slot, slots }.into()),
        None => Ok(()),
    }
}

/// Checks a value for a directory, with `None` for that of the one above, and notes the change in its inode.
fn for_directory<T: Inherited>(txn: &mut Transaction, dir: Ino, value: &str) -> Result<Option<T>> {
    let (name, own) = (T::SETTING.to_owned(), T::named(value.as_bytes()));
    if own.is_none() && value != "inherit" {
        let value = value.to_owned();
        return Err(Refusal::BadSetting { name, value }.into());
    } else if Dated::of(dir).is_some() {
        return Err(Refusal::NotForSnapshots.into());
    } else if inodes::get(txn, dir)?.directory.is_none() {
        return Err(Refusal::NotForFiles(name).into());
    }
    inodes::edit(txn, dir, |_, inode| {
        inode.ctime = Time::now();
        Ok(())
    })?;
    Ok(own)
}

/// Makes all of the changes, durably, or none.
pub fn set(fs: &Fs, ino: Ino, changes: &[(String, String)]) -> Result<()> {
    let pool = fs.pool();
    let change = |txn: &mut Transaction, unsealed| {
        for (name, value) in changes {
            let bad = || Refusal::BadSetting {
                name: name.clone(),
                value: value.clone(),
            };
            match Setting::named(name) {
                None if name == FileLayout::SETTING => {
                    let layout = for_directory(txn, ino, value)?;
                    arranging::set_layout(txn, ino, layout, unsealed)?
                }
                None if name == Compression::SETTING => {
                    let method = for_directory(txn, ino, value)?;
                    compression::set(txn, ino, method)?
                }
                None => return Err(Refusal::NoSuchSetting(name.clone()).into()),
                Some(_) if ino != ROOT => {
                    return Err(Refusal::NotForDirectories(name.clone()).into());
                }
                Some(setting) => {
                    set_for_pool(pool, txn, setting, &setting.check(value).ok_or_else(bad)?)?
                }
            }
        }
        Ok(())
    };
    if changes.iter().all(|it| Setting::named(&it.0).is_some()) {
        pool.change(|txn| change(txn, StripeId::MIN))?;
    } else {
        fs.change_of_settings(|| {
            // A walk that is under way would overwrite the start of the new one.
            let _lock = pool.data().reclaimer().lock_blocks();
            let last = pool.read(stripes::last_id)?;
            let unsealed = pool.data().buffer().look(|it| it.stripes().min());
            pool.change(|txn| change(txn, unsealed.unwrap_or(last)))
        })?;
    }
    // Only a checkpoint tells the name of an encrypted pool to those who have no key yet.
    let is_renamed = changes
        .iter()
        .any(|it| Setting::named(&it.0) == Some(Setting::Name));
    match is_renamed && pool.replicas().key().is_some() {
        true => pool.commit(Flush::Checkpoint),
        false => pool.commit(Flush::Changes),
    }
}

fn shown<T: Inherited>(view: &View, ino: Ino) -> Result<(&'static str, String)> {
    Ok((T::SETTING, T::of(view, ino)?.name().to_owned()))
}

/// The name and the value of each setting that holds for a file.
pub fn get(pool: &Pool, ino: Ino) -> Result<Vec<(&'static str, String)>> {
    pool.read(|view| {
        let of_pool = Setting::ALL.map(|it| Ok((it.name(), settings::get(view, it)?)));
        let inherited = [
            shown::<FileLayout>(view, ino),
            shown::<Compression>(view, ino),
        ];
        of_pool.into_iter().chain(inherited).collect()
    })
}
