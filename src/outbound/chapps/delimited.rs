//! CSV and TSV, as database tools and spreadsheets write them.

const DELIMITERS: [char; 4] = ['\t', ',', ';', '|'];
/// How many rows of titles may stand above the header.
const MOST_TITLES: usize = 20;

/// The line on which a row starts, and its cells.
pub type Row = (usize, Vec<String>);

/// The rows, each with the wanted columns in their order. Columns after the first `required` may be absent, and
/// are then empty. Without a header, the file's columns are taken to be in the wanted order, unless they are all ids.
pub fn read(text: &str, columns: &[&str], required: usize) -> Result<Vec<Row>, (usize, String)> {
    let places_in = |cells: &[String]| -> Option<Vec<Option<usize>>> {
        let names = |cell: &String, column: &str| {
            cell.trim_matches(['`', '#', ' ']).replace([' ', '-'], "_").eq_ignore_ascii_case(column)
        };
        let places: Vec<_> = columns.iter().map(|column| cells.iter().position(|cell| names(cell, column))).collect();
        places[..required].iter().all(Option::is_some).then_some(places)
    };
    let start: String = text.split_inclusive('\n').filter(|line| !line.trim().is_empty()).take(MOST_TITLES).collect();
    let fits = |delimiter, test: &dyn Fn(&Row) -> bool| split(&start, delimiter).iter().any(test);
    let is_data = |(_, cells): &Row| cells.len() >= required && cells[0].parse::<u64>().is_ok();
    let with_header = DELIMITERS.into_iter().find(|&delimiter| fits(delimiter, &|row| places_in(&row.1).is_some()));
    let delimiter = with_header.or(DELIMITERS.into_iter().find(|&delimiter| fits(delimiter, &is_data)));
    let mut rows = split(text, delimiter.unwrap_or(','));
    let header = rows.iter().position(|row| places_in(&row.1).is_some()).filter(|_| with_header.is_some());
    // Rows above a header are titles, unless they look like data.
    let titles = header.filter(|&at| !rows[..at].iter().any(is_data)).unwrap_or(0);
    let mut places: Vec<_> = (0..columns.len()).map(Some).collect();
    let (mut picked, mut is_order_known) = (Vec::new(), !columns.iter().all(|column| column.ends_with("_id")));
    for (line, mut cells) in rows.drain(titles..) {
        if let Some(named) = places_in(&cells) {
            (places, is_order_known) = (named, true);
        } else if !cells[0].starts_with('#') && !cells[0].starts_with("+-") {
            if !is_order_known {
                let names = columns.join(" and ");
                return Err((line, format!("add a header with {names} in this file's order; CHAPPS has had both")));
            }
            if places[..required].iter().any(|place| place.is_none_or(|place| place >= cells.len())) {
                return Err((line, format!("expected the columns {}", columns[..required].join(", "))));
            }
            let take = |place: &Option<usize>| place.and_then(|place| cells.get_mut(place)).map(std::mem::take);
            picked.push((line, places.iter().map(take).map(Option::unwrap_or_default).collect()));
        }
    }
    Ok(picked)
}

/// Leaves out empty rows, and the space around cells. Lines end in LF.
fn split(text: &str, delimiter: char) -> Vec<Row> {
    let (mut rows, mut cells, mut cell) = (Vec::new(), Vec::new(), String::new());
    let (mut line, mut first_line, mut is_quoted) = (1, 1, false);
    let quotes_every_cell = delimiter != '\t' || text.trim_start().starts_with('"');
    let mut characters = text.char_indices().chain([(text.len(), '\n')]).peekable();
    while let Some((at, character)) = characters.next() {
        line += usize::from(character == '\n');
        match character {
            '"' if is_quoted && characters.next_if(|next| next.1 == '"').is_some() => cell.push('"'),
            '"' if is_quoted || cell.trim().is_empty() && (quotes_every_cell || needs_its_quotes(&text[at + 1..])) => {
                is_quoted = !is_quoted
            }
            // MySQL doubles a backslash in its tab-separated output.
            '\\' if delimiter == '\t' && characters.next_if(|next| next.1 == '\\').is_some() => cell.push('\\'),
            _ if is_quoted && characters.peek().is_some() || character != delimiter && character != '\n' => {
                cell.push(character)
            }
            _ => {
                cells.push(std::mem::take(&mut cell).trim().to_owned());
                if character == '\n' {
                    let row = (std::mem::replace(&mut first_line, line), std::mem::take(&mut cells));
                    rows.extend(row.1.iter().any(|cell| !cell.is_empty()).then_some(row));
                }
            }
        }
    }
    rows
}

/// Whether a tab-separated cell, given from after its opening quote, is quoted as a spreadsheet does it. MySQL quotes
/// nothing, so any other quotes are part of the text.
fn needs_its_quotes(rest: &str) -> bool {
    let mut quotes = rest.match_indices('"').map(|(at, _)| at);
    while let Some(at) = quotes.next() {
        match rest.as_bytes().get(at + 1) {
            Some(b'"') => drop(quotes.next()),
            next => {
                return matches!(next, None | Some(b'\t' | b'\n')) && rest[..at].contains(['"', '\t', '\n', ',', ';']);
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn any_way_of_saving_a_table_reads_alike() {
        let mut rng = Rng::new(55);
        for _ in 0..1000 {
            let name = |rng: &mut Rng| format!("a{}z", rng.text(&["b", " ", ",", ";", "\"", "\t", "é", "|"], 4));
            let expected: Vec<Vec<String>> =
                (1..=1 + rng.below(3)).map(|id| vec![id.to_string(), name(&mut rng), String::new()]).collect();
            let (delimiter, has_header) = (rng.pick(&["\t", ",", ";", "|"]), !rng.one_in(3));
            let is_reversed = has_header && rng.one_in(2);
            let line = |first: &str, second: &str| {
                if is_reversed {
                    format!("{second}{delimiter}{first}\n")
                } else {
                    format!("{first}{delimiter}{second}\n")
                }
            };
            let mut text = if has_header {
                rng.pick(&["", "Users, 2026\n\n", "sep=;\n"]).to_owned() + &line("ID", " Name")
            } else {
                String::new()
            };
            for row in &expected {
                let is_bare = delimiter == "\t" && !row[1].contains(['"', '\t', ',', ';']);
                let quoted = format!("\"{}\"", row[1].replace('"', "\"\""));
                text += &line(&row[0], if is_bare { &row[1] } else { &quoted });
                text += rng.pick(&["", "\n", "# note\n", &format!("{delimiter}\n")]);
            }
            let cells: Vec<_> =
                read(&text, &["id", "name", "extra"], 2).unwrap().into_iter().map(|row| row.1).collect();
            assert_eq!(cells, expected, "{text}");
            let damaged = String::from_utf8_lossy(&rng.damage(text.as_bytes())).into_owned();
            assert!(read(&damaged, &["id", "name"], 2).into_iter().flatten().all(|row| row.1.len() == 2));
        }
    }

    #[test]
    fn the_quotes_in_mysqls_cells_are_text() {
        let names = ["\"j doe\"@example.org", "\"al\"", "\"open", "b\"c"];
        let text = names.iter().fold("id\tname\n".to_owned(), |text, name| format!("{text}1\t{name}\n"));
        assert_eq!(Vec::from_iter(read(&text, &["id", "name"], 2).unwrap().iter().map(|row| &row.1[1])), names);
    }

    #[test]
    fn a_short_row_is_an_error_at_its_line() {
        assert_eq!(
            read("id,name\n1,\"a\nb\"\n\n2\n", &["id", "name"], 2),
            Err((5, "expected the columns id, name".into()))
        );
    }
}
