//! Draws the cost of one repair as an SVG bar chart, with the papers' figures marked on it.

/// One code's MiB read and MiB sent.
pub struct Row {
    pub label: String,
    pub ours: [f64; 2],
    pub paper: Option<[f64; 2]>,
}

const SERIES: [(&str, &str); 2] = [("read from disks", "#2b6cb0"), ("sent", "#ed8936")];
const WIDTH: f64 = 720.0;
const LEFT: f64 = 150.0;
const TOP: f64 = 70.0;
const LONGEST_BAR: f64 = 510.0;
const BAR: f64 = 14.0;
const ROW: f64 = 40.0;

pub fn draw(rows: &[Row]) -> String {
    let height = TOP + ROW * rows.len() as f64;
    let scale = LONGEST_BAR / rows.iter().flat_map(|row| row.ours).fold(0.0, f64::max);
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13">"#
        ),
        rect(0.0, 0.0, WIDTH, height, "white"),
        text(LEFT, 22.0, "start", "MiB to repair one 16 MiB data block"),
    ];
    let legend = SERIES.iter().map(|&(name, colour)| (name, colour, BAR));
    for (i, (name, colour, width)) in legend
        .chain([("the paper's figure", "black", 2.0)])
        .enumerate()
    {
        let x = LEFT + 150.0 * i as f64;
        parts.push(rect(x, 36.0, width, BAR, colour));
        parts.push(text(x + width + 6.0, 48.0, "start", name));
    }
    for (i, row) in rows.iter().enumerate() {
        let top = TOP + ROW * i as f64;
        parts.push(text(LEFT - 8.0, top + BAR + 4.0, "end", &row.label));
        for (series, (_, colour)) in SERIES.into_iter().enumerate() {
            let (y, mib) = (top + BAR * series as f64, row.ours[series]);
            let marked = row.paper.map(|paper| LEFT + paper[series] * scale - 1.0);
            parts.push(rect(LEFT, y, mib * scale, BAR, colour));
            parts.extend(marked.map(|x| rect(x, y, 2.0, BAR, "black")));
            parts.push(text(
                LEFT + mib * scale + 8.0,
                y + 12.0,
                "start",
                &format!("{mib:.1}"),
            ));
        }
    }
    parts.join("\n") + "\n</svg>\n"
}

fn rect(x: f64, y: f64, width: f64, height: f64, fill: &str) -> String {
    format!(r#"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="{height}" fill="{fill}"/>"#)
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y}" text-anchor="{anchor}">{words}</text>"#)
}
