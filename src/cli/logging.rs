//! Where a daemon's messages go.

use log::LevelFilter;

/// To standard error. `RUST_LOG` overrides the level.
pub fn to_stderr() {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info,fuser=error"))
        .init();
}

/// To syslog or the journal, if the system has either.
pub fn to_syslog() {
    let formatter = syslog::Formatter3164 {
        facility: syslog::Facility::LOG_DAEMON,
        hostname: None,
        process: "regenfs".into(),
        pid: std::process::id(),
    };
    if let Ok(logger) = syslog::unix(formatter)
        && log::set_boxed_logger(Box::new(syslog::BasicLogger::new(logger))).is_ok()
    {
        log::set_max_level(LevelFilter::Info);
    }
}
