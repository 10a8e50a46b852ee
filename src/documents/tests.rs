use std::collections::HashSet;
use std::path::Path;

use testkit::documents::{PICTURE, Pdf, docx, line, office, old_office, pdf, pptx, xlsx, zip};

use super::contents::{Contents, OverLimit};
use super::reader::read;

const HIDDEN: &str = "these words are hidden";

fn text(bytes: Vec<u8>) -> String {
    let contents = read(bytes).unwrap();
    assert_eq!(contents.unread_pages, 0, "{}", contents.text);
    contents.text
}

fn page_text(content: &str) -> String {
    text(Pdf::default().page(&format!("BT /F1 10 Tf 72 720 Td {content} ET")).finish())
}

#[test]
fn words_come_out_with_their_spaces_however_they_are_placed() {
    for content in [
        "(two words) Tj",
        "[(t) 20 (w) -30 (o) -250 (w) 40 (ords)] TJ",
        "(tw) Tj 10 0 Td (o) Tj 9 0 Td (words) Tj",
        "30 0 Td (words) Tj -30 0 Td (two) Tj",
        "4 Tc (two words) Tj",
        "3 Tr 2 Tc (tw) Tj 0 Tc (o ) Tj 3 Tc (word) Tj 0 Tc (s) Tj",
        "(tw) Tj 3 Tc (ow) Tj 0 Tc [300 (ords)] TJ",
        "0 1 -1 0 300 300 Tm [(two) -300 (words)] TJ",
        "/F1 0.001 Tf [(two) -300 (words)] TJ",
        "/Missing 10 Tf (two words) Tj",
    ] {
        assert_eq!(page_text(content), "two words\n", "{content}");
    }
    assert_eq!(page_text("12 TL (one) Tj (two) ' 0 0 (three) \""), "one\ntwo\nthree\n");
}

#[test]
fn ligatures_are_spelled_out_and_hebrew_is_read_from_the_right() {
    let mut pdf = Pdf::default();
    let encoding = "<< /Differences [1 /fi /afii57664 /afii57665 /afii57666] >>";
    let widths = "/FirstChar 1 /LastChar 4 /Widths [500 500 500 500]";
    let font = pdf.object(format!("<< /Subtype /Type3 /Encoding {encoding} {widths} >>"));
    pdf.resources = format!("/ExtGState << /G << /Font [{font} 10] >> >>");
    pdf.page("/G gs BT <01> Tj 0 -20 Td [<04> -400 <0302>] TJ ET");
    assert_eq!(text(pdf.finish()), "fi\nאב ג\n");
}

#[test]
fn text_that_a_page_hides_is_read() {
    for hiding in
        ["1 1 1 rg", "3 Tr", "0.001 0 0 0.001 0 0 cm", "1 0 0 1 -9000 0 cm", "0 0 0 0 re W n", "/OC /Off BDC"]
    {
        let mut pdf = Pdf::default();
        let layer = pdf.object("<< /Type /OCG >>");
        pdf.catalog = format!("/OCProperties << /OCGs [{layer}] /D << /OFF [{layer}] >> >>");
        pdf.resources = format!("/Properties << /Off {layer} >>");
        assert_eq!(text(pdf.page(&format!("{hiding} {}", line(HIDDEN))).finish()).trim(), HIDDEN, "{hiding}");
    }
}

#[test]
fn text_beside_the_pages_is_read() {
    fn annotate(pdf: &mut Pdf, entries: &str) {
        pdf.page_with(&format!("/Annots [<< /F 2 {entries} >>]"));
    }
    let places: [fn(&mut Pdf); 11] = [
        |pdf| pdf.trailer = format!("/Info {}", pdf.object(format!("<< /Title ({HIDDEN}) >>"))),
        |pdf| {
            let title: String = HIDDEN.bytes().map(|byte| format!("00{byte:02x}")).collect();
            pdf.catalog = format!("/Outlines << /First << /Title <feff{title}> >> >>");
        },
        |pdf| annotate(pdf, &format!("/Subtype /Text /Contents ({HIDDEN})")),
        |pdf| {
            let value = pdf.object(format!("({HIDDEN})"));
            annotate(pdf, &format!("/Subtype /Widget /FT /Tx /V {value}"));
        },
        |pdf| {
            let appearance = pdf.form("", &line(HIDDEN));
            annotate(pdf, &format!("/Subtype /FreeText /AP << /N {appearance} >>"));
        },
        |pdf| {
            pdf.resources = format!("/XObject << /X {} >>", pdf.form("", &format!("/X Do {}", line(HIDDEN))));
            pdf.page("/X Do");
        },
        |pdf| {
            pdf.page(&format!("/Span << /ActualText ({HIDDEN}) >> BDC {} EMC", line("other")));
        },
        |pdf| {
            pdf.catalog =
                format!("/Metadata {}", pdf.stream("", format!("<dc:title><li>{HIDDEN}</li></dc:title>")))
        },
        |pdf| {
            pdf.catalog =
                format!("/AcroForm << /XFA [(data) {}] >>", pdf.stream("", format!("<a>{HIDDEN}</a>")))
        },
        |pdf| pdf.catalog = format!("/AF [<< /EF << /F {} >> >>]", pdf.stream("", HIDDEN)),
        |pdf| {
            let file = format!("<< /EF << /F {} >> >>", pdf.stream("", docx(HIDDEN)));
            pdf.catalog = format!("/Names << /EmbeddedFiles << /Names [(a) {file}] >> >>");
        },
    ];
    for (index, place) in places.into_iter().enumerate() {
        let mut pdf = Pdf::default();
        place(pdf.page(&line("shown")));
        let text = text(pdf.finish());
        assert!(text.starts_with("shown\n") && text.contains(HIDDEN), "place {index}: {text}");
    }
}

#[test]
fn text_after_a_syntax_error_is_read_and_its_page_counts_as_damaged() {
    for error in [") ", "] ", "1 ".repeat(40).as_str(), "BI /W "] {
        let contents = read(Pdf::default().page(&format!("q {error} q {}", line(HIDDEN))).finish()).unwrap();
        assert_eq!(contents, Contents { text: format!("{HIDDEN}\n"), unread_pages: 1 }, "{error}");
    }
}

#[test]
fn pages_that_are_pictures_are_counted_and_blank_ones_are_not() {
    let logo = PICTURE.replace("612 0 0 792", "50 0 0 50");
    let mut pdf = Pdf::default();
    pdf.page(&format!("{logo} {}", line("one"))).page("").page_with("");
    pdf.page(PICTURE).page(&format!("{PICTURE} {}", line("5"))).page_with("/Contents 999 0 R");
    assert_eq!(read(pdf.finish()), Ok(Contents { text: "one\n5\n".into(), unread_pages: 3 }));

    let slides = office(&[("ppt/slides/slide1.xml", b"<p:sld><p:pic><a:blip/></p:pic></p:sld>")]);
    assert_eq!(read(slides).unwrap().unread_pages, 1);
}

#[test]
fn what_can_not_be_read_has_no_text() {
    let mut locked = Pdf::default();
    let keys = format!("/O <{0}> /U <{0}>", "ab".repeat(32));
    let encryption = locked.object(format!("<< /Filter /Standard /V 1 /R 2 /P -4 {keys} >>"));
    locked.trailer = format!("/Encrypt {encryption} /ID [<01> <01>]");
    for bytes in [
        locked.page(&line(HIDDEN)).finish(),
        Pdf::default().page(PICTURE).finish(),
        pdf(HIDDEN)[..60].to_vec(),
        docx(HIDDEN)[..60].to_vec(),
        zip(&[("notes.txt", b"no Office file")]),
        old_office(),
    ] {
        assert_eq!(read(bytes), Ok(Contents { text: String::new(), unread_pages: 1 }));
    }
}

#[test]
fn a_part_that_another_of_its_name_hides_counts_as_unread() {
    let mut bytes = office(&[("word/one.xml", b"<t>first</t>"), ("word/two.xml", b"<t>second</t>")]);
    for start in Vec::from_iter(memchr::memmem::find_iter(&bytes, "two.xml")) {
        bytes[start..start + 3].copy_from_slice(b"one");
    }
    assert_eq!(read(bytes), Ok(Contents { text: "second\n".into(), unread_pages: 1 }));
}

#[test]
fn a_text_file_that_starts_like_a_pdf_is_read_as_text() {
    assert!(read(format!("%PDF-1.7\n{HIDDEN}").into()).unwrap().text.contains(HIDDEN));
}

#[test]
fn runs_join_into_words_and_cells_into_rows() {
    let body = "<w:document><w:p>\n  <w:r><w:t>Sal</w:t></w:r>\n  <w:del><w:delText>gone</w:delText></w:del>\
        <w:r><w:t>t &amp; p&#101;pper</w:t><w:tab/><w:t> mill</w:t></w:r></w:p><w:p><w:t>next</w:t></w:p></w:document>";
    assert_eq!(text(office(&[("word/document.xml", body.as_bytes())])), "Salt & pepper\t mill\nnext\ngone\n");

    let sheet = br#"<worksheet><row><c t="s"><v>1</v></c><c><f>A1+1</f><v>42</v></c></row></worksheet>"#;
    let strings = b"<sst><si><t>unused</t></si><si><r><t>To</t></r><r><t>t_x0061_l</t></r></si></sst>";
    let workbook = office(&[("xl/worksheets/sheet1.xml", sheet), ("xl/sharedStrings.xml", strings)]);
    assert_eq!(text(workbook), "Total\t42\nunused\n");
}

#[test]
fn text_that_an_office_file_hides_is_read() {
    for (name, xml) in [
        (
            "word/document.xml",
            "<w:document><w:p><w:r><w:rPr><w:vanish/></w:rPr><w:t>@</w:t></w:r></w:p></w:document>",
        ),
        ("word/document.xml", r#"<w:document><wp:docPr descr="@"/></w:document>"#),
        ("word/document.xml", "<w:document><w:p <w:t>broken</w:t><!-- @"),
        ("word/header1.xml", "<w:hdr><w:p><w:t>@</w:t></w:p></w:hdr>"),
        (
            "word/comments.xml",
            "<w:comments><w:comment><w:p><w:t><![CDATA[@]]></w:t></w:p></w:comment></w:comments>",
        ),
        ("word/chunk.bin", "@"),
        ("word/media/image1.png", "<any>@</any>"),
        ("docProps/core.xml", "<cp:coreProperties><dc:title>@</dc:title></cp:coreProperties>"),
        ("xl/workbook.xml", r#"<workbook><sheet name="@" state="veryHidden"/></workbook>"#),
        ("xl/worksheets/sheet2.xml", r#"<worksheet><c t="inlineStr"><is><t>@</t></is></c></worksheet>"#),
        ("ppt/slides/slide2.xml", r#"<p:sld show="0"><a:p><a:t>@</a:t></a:p></p:sld>"#),
        ("ppt/notesSlides/notesSlide1.xml", "<p:notes><a:p><a:t>@</a:t></a:p></p:notes>"),
        ("ppt/comments/comment1.xml", "<p:cmLst><p:cm><p:text>@</p:text></p:cm></p:cmLst>"),
    ] {
        let found = text(office(&[(name, xml.replace('@', HIDDEN).as_bytes())]));
        assert!(found.contains(HIDDEN), "{xml}: {found}");
    }
    for embedded in [pdf(HIDDEN), xlsx(HIDDEN), pptx(HIDDEN)] {
        assert_eq!(text(office(&[("word/embeddings/file", &embedded)])).trim(), HIDDEN);
    }
}

#[test]
fn bombs_go_over_a_limit() {
    let mut nested = docx("core");
    for _ in 0..6 {
        nested = office(&[("word/embeddings/inner.docx", &nested)]);
    }
    assert_eq!(read(nested), Err(OverLimit::Nesting));

    let sheet = format!("<worksheet><row>{}</row></worksheet>", r#"<c t="s"><v>0</v></c>"#.repeat(1000));
    let strings = format!("<sst><si><t>{}</t></si></sst>", "word ".repeat(2000));
    let repeats = office(&[("xl/sheet.xml", sheet.as_bytes()), ("xl/sharedStrings.xml", strings.as_bytes())]);
    assert_eq!(read(repeats), Err(OverLimit::Text));

    let mut pdf = Pdf::default();
    let mut form = pdf.form("", &line("laugh"));
    for _ in 0..9 {
        let entries = format!("/Subtype /Form /Resources << /XObject << /X {form} >> >>");
        form = pdf.raw_stream(&entries, "/X Do ".repeat(10).as_bytes());
    }
    pdf.resources = format!("/XObject << /X {form} >>");
    assert_eq!(read(pdf.page("/X Do").finish()), Err(OverLimit::Unpacked));
}

#[test]
fn real_files_yield_their_expected_words() {
    let Some(data) = std::env::var_os("EXTERNAL_TEST_DATA") else { return };
    let words = |text: &str| -> Vec<String> {
        text.split(|c: char| !c.is_alphanumeric())
            .filter(|word| !word.is_empty())
            .map(str::to_owned)
            .collect()
    };
    let mut compared = 0;
    for entry in Path::new(&data).join("documents").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let Some(file) = path.to_str().unwrap().strip_suffix(".expected.txt") else { continue };
        let found: HashSet<_> = words(&text(std::fs::read(file).unwrap())).into_iter().collect();
        let expected = words(&std::fs::read_to_string(&path).unwrap());
        let missing: Vec<_> = expected.iter().filter(|word| !found.contains(*word)).collect();
        assert!(missing.len() * 20 <= expected.len(), "{file} lacks {missing:?}");
        compared += 1;
    }
    assert!(compared > 0);
}

#[test]
fn a_text_box_or_a_vertical_tab_neither_splits_nor_joins_words() {
    let body = "<document><p><t>two wo</t><txbxContent><p><t>boxed</t></p></txbxContent><t>rds_x000B_next</t></p></document>";
    assert_eq!(text(office(&[("word/document.xml", body.as_bytes())])), "boxed\ntwo words\nnext\n");
}
