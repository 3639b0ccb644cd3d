//! Medians of rounds, as a Markdown table.

/// A column's name, and for each round a value for each row. Zero means that there is no value.
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) rounds: Vec<Vec<f64>>,
}

impl Column {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            rounds: Vec::new(),
        }
    }

    /// Divides this column's values by `other`'s, round by round, so that changes in the machine's
    /// speed cancel out.
    pub(crate) fn over(&self, other: &Self) -> Self {
        let divide = |(ours, theirs): (&Vec<f64>, &Vec<f64>)| {
            let ratio = |(a, b): (&f64, &f64)| if *b == 0.0 { 0.0 } else { a / b };
            ours.iter().zip(theirs).map(ratio).collect()
        };
        Self {
            name: format!("{} / {}", self.name, other.name),
            rounds: self.rounds.iter().zip(&other.rounds).map(divide).collect(),
        }
    }

    pub(crate) fn median(&self, row: usize) -> f64 {
        let mut values: Vec<_> = self.rounds.iter().map(|round| round[row]).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    }
}

pub(crate) fn print(title: &str, rows: &[&str], columns: &[Column]) {
    let names: Vec<_> = columns.iter().map(|column| &*column.name).collect();
    println!("\n| {title} | {} |", names.join(" | "));
    println!("{}|", "|---".repeat(columns.len() + 1));
    for (row, name) in rows.iter().enumerate() {
        let cell = |column: &Column| match column.median(row) {
            0.0 => "-".to_owned(),
            value @ ..10.0 => format!("{value:.2}"),
            value @ ..100.0 => format!("{value:.1}"),
            value => format!("{value:.0}"),
        };
        let cells: Vec<_> = columns.iter().map(cell).collect();
        println!("| {name} | {} |", cells.join(" | "));
    }
}
