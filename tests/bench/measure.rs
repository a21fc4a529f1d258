//! Measuring rates, and reporting figures against their targets.

use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::rig::{Daemon, Site};

pub const CONNECTIONS: usize = 8;
pub const ROUND: Duration = Duration::from_secs(2);
const ROUNDS: usize = 5;

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Operations a second over one round, from `CONNECTIONS` threads. Each thread gets its worker from
/// `connect`, and each operation a number that no other in this process has.
pub fn rate<W: FnMut(usize)>(connect: impl Fn() -> W + Sync) -> f64 {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let (start, first) = (Instant::now(), NEXT.load(Relaxed));
    std::thread::scope(|scope| {
        for _ in 0..CONNECTIONS {
            scope.spawn(|| {
                let mut work = connect();
                while start.elapsed() < ROUND {
                    work(NEXT.fetch_add(1, Relaxed));
                }
            });
        }
    });
    (NEXT.load(Relaxed) - first) as f64 / start.elapsed().as_secs_f64()
}

/// The median round of each side. They take turns, so that a slow spell of the machine falls on both.
pub fn side_by_side(mut ours: impl FnMut() -> f64, mut baseline: impl FnMut() -> f64) -> (f64, f64) {
    let median = |mut rounds: Vec<f64>| {
        rounds.sort_by(f64::total_cmp);
        rounds[ROUNDS / 2]
    };
    let (ours, baseline) = (0..ROUNDS).map(|_| (ours(), baseline())).unzip();
    (median(ours), median(baseline))
}

/// Runs a command to its end and returns its peak memory in MiB. `meanwhile` is called every 20 ms.
pub fn peak_of_command(site: &Site, arguments: &[&str], mut meanwhile: impl FnMut()) -> f64 {
    let (mut command, mut memory) = (Daemon::spawn(site.command(arguments), &site.scratch), 0.0);
    while let Some(peak) = command.memory_if_running("VmHWM") {
        memory = peak;
        meanwhile();
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(command.wait().success());
    memory
}

#[derive(Default)]
pub struct Report {
    missed: usize,
}

impl Report {
    /// `rates` are ours and the baseline's, and their ratio must be at least `target`.
    pub fn ratio(&mut self, figure: &str, (ours, theirs): (f64, f64), baseline: &str, target: f64) {
        let ratio = ours / theirs;
        self.line(
            figure,
            format!("{ours:.0}/s, {baseline} {theirs:.0}/s: {ratio:.2} (at least {target})"),
            ratio >= target,
        );
    }

    pub fn at_most(&mut self, figure: &str, value: f64, unit: &str, target: f64) {
        self.line(figure, format!("{value:.1} {unit} (at most {target})"), value <= target);
    }

    /// A figure that has no target.
    pub fn note(&self, figure: &str, value: String) {
        println!("       {figure}: {value}");
    }

    fn line(&mut self, figure: &str, value: String, met: bool) {
        self.missed += usize::from(!met);
        println!("{} {figure}: {value}", if met { "met   " } else { "MISSED" });
    }

    pub fn finish(self) -> ExitCode {
        println!("{} targets missed", self.missed);
        if self.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}
