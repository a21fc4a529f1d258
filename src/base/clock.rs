//! Times as seconds since 1970, written in UTC, and durations as operators write them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub const DAY: i64 = 86_400;

pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
}

/// Year, month and day. Counts in eras of 400 years that begin on 1 March, which puts leap days last.
fn date_of(time: i64) -> (i64, i64, i64) {
    let days = time.div_euclid(DAY) + 719_468;
    let (era, day_of_era) = (days.div_euclid(146_097), days.rem_euclid(146_097));
    let year_of_era = (day_of_era - day_of_era / 1460 + day_of_era / 36_524 - day_of_era / 146_096) / 365;
    let day_of_year = day_of_era - (365 * year_of_era + year_of_era / 4 - year_of_era / 100);
    let months_since_march = (5 * day_of_year + 2) / 153;
    let month = (months_since_march + 2) % 12 + 1;
    (era * 400 + year_of_era + i64::from(month <= 2), month, day_of_year - (153 * months_since_march + 2) / 5 + 1)
}

fn time_of_day(time: i64) -> String {
    let seconds = time.rem_euclid(DAY);
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// `2026-12-18`
pub fn iso_day(time: i64) -> String {
    let (year, month, day) = date_of(time);
    format!("{year:04}-{month:02}-{day:02}")
}

pub fn start_of_day(time: i64) -> i64 {
    time - time.rem_euclid(DAY)
}

/// The start of a day that is written as `iso_day` writes it.
pub fn parse_day(text: &str) -> Result<i64, String> {
    // A year's first day is within a day or two of this guess.
    let year = text.trim().get(..4).and_then(|year| year.parse::<i64>().ok());
    let near = year.map(|year| (year - 1970) * 146_097 / 400).into_iter().flat_map(|first| first - 2..first + 368);
    near.map(|day| day * DAY)
        .find(|&day| iso_day(day) == text.trim())
        .ok_or(format!("'{text}' is not a day; write YYYY-MM-DD"))
}

/// `2026-12-18T20:39:31Z`
pub fn iso(time: i64) -> String {
    format!("{}T{}Z", iso_day(time), time_of_day(time))
}

/// `Fri, 18 Dec 2026 20:39:31 +0000`
pub fn rfc5322(time: i64) -> String {
    const WEEKDAYS: [&str; 7] = ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"];
    const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let (year, month, day) = date_of(time);
    let weekday = WEEKDAYS[time.div_euclid(DAY).rem_euclid(7) as usize];
    format!("{weekday}, {day:02} {} {year} {} +0000", MONTHS[month as usize - 1], time_of_day(time))
}

/// For people in any language: `2026-12-20 09:30 UTC`.
pub fn to_the_minute(time: i64) -> String {
    let iso = iso(time);
    format!("{} UTC", iso.rsplit_once(':').map_or(&*iso, |(minute, _)| minute).replace('T', " "))
}

/// Reads `90`, `0.5`, `90s`, `90m`, `36h`, `7d` or `2w`. The bound keeps sums of times from overflowing.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const CENTURY: f64 = 36_525.0 * DAY as f64;
    const UNITS: [(char, f64); 5] = [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86_400.0), ('w', 604_800.0)];
    let lower = text.trim().to_ascii_lowercase();
    let with_unit = UNITS.iter().find_map(|&(letter, unit)| Some((lower.strip_suffix(letter)?, unit)));
    let (number, unit) = with_unit.unwrap_or((&lower, 1.0));
    match number.trim().parse::<f64>().map(|count| count * unit) {
        Ok(seconds) if (0.0..=CENTURY).contains(&seconds) => Ok(Duration::from_secs_f64(seconds.abs())),
        _ => Err(format!("'{text}' is not a length of time; write seconds, or a form like 90m, 36h or 7d")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_dates() {
        assert_eq!(rfc5322(0), "Thu, 01 Jan 1970 00:00:00 +0000");
        assert_eq!(rfc5322(1_709_210_096), "Thu, 29 Feb 2024 12:34:56 +0000");
        assert_eq!(iso(4_107_542_400), "2100-03-01T00:00:00Z");
    }

    #[test]
    fn reads_the_days_that_it_writes() {
        for day in (0..80_000).step_by(211).map(|day| day * DAY) {
            assert_eq!(parse_day(&iso_day(day)), Ok(day));
        }
        assert!(["2026-02-29", "2026-13-01", "2026-1-1", "", "é"].into_iter().all(|text| parse_day(text).is_err()));
    }

    #[test]
    fn reads_durations() {
        for (text, seconds) in [("90", 90.0), ("0.5", 0.5), ("90m", 5400.0), ("36H", 129_600.0), (" 7 d", 604_800.0)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs_f64(seconds)));
        }
        for text in ["", "d", "-1", "nan", "inf", "1e30", "7 days"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
