//! The manual's links lead somewhere, and its console examples are what the commands print.

use std::fs;
use std::path::Path;
use std::process::Command;

use testkit::tools;

use super::{run, text};

pub fn read(path: &str) -> String {
    fs::read_to_string(tools::root().join(path)).unwrap()
}

pub fn pages() -> Vec<String> {
    let docs = fs::read_dir(tools::root().join("docs")).unwrap();
    let docs = docs.map(|page| format!("docs/{}", page.unwrap().file_name().display()));
    docs.filter(|page| page.ends_with(".md")).chain(["README.md", "SECURITY.md"].map(String::from)).collect()
}

/// A page's code blocks in one language.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let (page, opening) = (read(page), format!("```{language}\n"));
    page.split(&opening).skip(1).filter_map(|rest| rest.split("```").next()).map(String::from).collect()
}

/// The anchors that GitHub gives a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
    };
    fs::read_to_string(page).unwrap().lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

/// The commands of a console example, each with what it is shown to print.
fn commands(example: &str) -> Vec<(String, String)> {
    let mut commands = Vec::<(String, String)>::new();
    for line in example.lines() {
        match (line.strip_prefix("$ "), commands.last_mut()) {
            (Some(command), _) => commands.push((command.to_owned(), String::new())),
            (None, Some((command, _))) if command.ends_with('|') => command.push_str(line),
            (None, Some((_, shown))) => shown.extend([line, "\n"]),
            (None, None) => panic!("an example starts with a command: {example}"),
        }
    }
    commands
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut checked = 0;
    for page in pages() {
        let (content, path) = (read(&page), tools::root().join(&page));
        let links = content.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name("").join(file) };
            assert!(target.exists(), "{page}: {link}");
            assert!(anchor.is_empty() || anchors(&target).iter().any(|one| one == anchor), "{page}: {link}");
            checked += 1;
        }
    }
    assert!(checked > 50);
}

#[tokio::test]
async fn every_console_example_prints_what_it_shows() {
    let binaries = Path::new(env!("CARGO_BIN_EXE_airs-extproc")).parent().unwrap();
    let mut checked = 0;
    for page in pages() {
        // A page's examples run on its first config.
        let folder = tempfile::tempdir().unwrap();
        let config = blocks(&page, "yaml").into_iter().next().unwrap_or_default();
        fs::write(folder.path().join("config.yaml"), config).unwrap();
        fs::create_dir(folder.path().join("models")).unwrap();
        std::os::unix::fs::symlink(tools::installed("potion"), folder.path().join("models/potion-base-8M"))
            .unwrap();

        for (command, shown) in blocks(&page, "console").iter().flat_map(|example| commands(example)) {
            if let Some(file) = command.strip_prefix("cat ") {
                fs::write(folder.path().join(file), shown).unwrap();
                continue;
            }
            let mut shell = Command::new("/bin/bash");
            shell.env_clear().env("PATH", binaries).current_dir(&folder).args(["-c", &command]);
            let output = run(&mut shell).await;
            let printed = text(&output.stdout) + &text(&output.stderr);
            let is_abridged =
                shown.contains("...\n") && shown.split("...\n").all(|part| printed.contains(part));
            assert!(printed == shown || is_abridged, "{page}: {command} prints\n{printed}");
            checked += 1;
        }
    }
    assert!(checked >= 3);
}
