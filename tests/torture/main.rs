//! `make torture`: mail through two daemons while everything around them fails. The arguments are the least
//! numbers of held messages and of faults, and perhaps a seed.

#[path = "../rig/mod.rs"]
pub mod rig;
#[path = "mod.rs"]
mod torture;

fn main() {
    let from_clock = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let mut numbers =
        std::env::args().skip(1).filter(|argument| argument != "--bench").map(|argument| argument.parse().unwrap());
    let (messages, faults) = (numbers.next().unwrap_or(100_000), numbers.next().unwrap_or(200));
    torture::run(numbers.next().map_or_else(from_clock, |seed| seed as u64), messages, faults);
}
