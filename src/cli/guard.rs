//! Asking before a step that is probably a mistake, and showing what a change would come to.

use std::io::{self, IsTerminal};

use anyhow::{Result, bail};

use super::say;
use crate::control::client::Client;
use crate::control::protocol::{Old, Request};
use crate::daemon::forecast::{Forecast, Prospect};
use crate::text::size;

#[derive(clap::Args)]
pub struct Caution {
    /// Go on without asking
    #[arg(long, short)]
    yes: bool,
    /// Only check, and show what would happen
    #[arg(long)]
    pub dry_run: bool,
}

pub fn can_ask() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Fails unless the person at the terminal wants to go on.
pub fn ask(warning: &str) -> Result<()> {
    eprint!("warning: {warning}\nGo on? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        bail!("nothing was changed");
    }
    Ok(())
}

impl Caution {
    pub fn asks(&self) -> bool {
        !self.yes && !self.dry_run && can_ask()
    }

    /// Asks on a terminal, and otherwise warns. Returns whether a person has agreed.
    pub fn pass(&self, warning: &str) -> Result<bool> {
        if !self.asks() {
            eprintln!("warning: {warning}");
            return Ok(self.yes);
        }
        ask(warning).map(|()| true)
    }

    /// Passes the guards for a change of disks. Returns whether to go on, which a dry run does not.
    pub fn before_changing(
        &self,
        daemon: &mut Client,
        old: Option<Old>,
        new: &[std::path::PathBuf],
        [spares, force]: [bool; 2],
    ) -> Result<bool> {
        let request = Request::ForecastDisks {
            old,
            new: new.iter().map(Into::into).collect(),
            spares,
            rehearsal: self.dry_run.then_some(force),
        };
        let forecast = match daemon
            .require_format_2()
            .and_then(|()| daemon.ask::<Forecast>(&request))
        {
            Ok(forecast) => forecast,
            Err(error) if self.dry_run => return Err(error),
            // The command itself names what is wrong.
            Err(_) => return Ok(true),
        };
        forecast
            .doubts
            .iter()
            .try_for_each(|doubt| self.pass(doubt).map(drop))?;
        if self.dry_run {
            show(&forecast, "MOUNTPOINT");
        }
        Ok(!self.dry_run)
    }
}

pub fn suggestion(
    Prospect {
        data,
        parity,
        capacity_bytes,
        gain_bytes,
    }: &Prospect,
    at: &str,
) -> String {
    let gain = if *gain_bytes > 0 {
        format!(" ({} more)", size(*gain_bytes))
    } else {
        String::new()
    };
    format!(
        "As {data}+{parity} it would hold {}{gain} and survive {}: regenfs reshape --data {data} --parity {parity} {at}",
        size(*capacity_bytes),
        crate::text::count(*parity, "lost disk")
    )
}

pub fn show(forecast: &Forecast, at: &str) {
    let Forecast {
        before_bytes,
        after_bytes,
        moved_bytes,
        code,
        ..
    } = forecast;
    let work = if *moved_bytes > 0 {
        format!(", once {} is written anew", size(*moved_bytes))
    } else {
        String::new()
    };
    say!(
        "The pool has room for {} in all now, and afterwards for {} as {code}{work}.",
        size(*before_bytes),
        size(*after_bytes)
    );
    forecast
        .better
        .iter()
        .for_each(|it| say!("{}", suggestion(it, at)));
}
