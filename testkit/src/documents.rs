//! Builders of small PDF and Office files.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::ZlibEncoder;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

/// A page's content that shows only a picture.
pub const PICTURE: &str = "q 612 0 0 792 0 0 cm BI /W 1 /H 1 /BPC 8 /CS /G ID x EI Q";

/// A PDF in the making. Its pages know Helvetica as `/F1`.
pub struct Pdf {
    /// Object 1 is the catalog, 2 the list of pages and 3 the font.
    objects: Vec<Vec<u8>>,
    pages: Vec<String>,
    /// Further entries of the catalog, of the trailer, and of the resources of later pages.
    pub catalog: String,
    pub trailer: String,
    pub resources: String,
}

impl Default for Pdf {
    fn default() -> Self {
        let font = b"<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>";
        Self {
            objects: vec![Vec::new(), Vec::new(), font.to_vec()],
            pages: Vec::new(),
            catalog: String::new(),
            trailer: String::new(),
            resources: String::new(),
        }
    }
}

impl Pdf {
    /// Adds an object, and returns a reference to it.
    pub fn object(&mut self, source: impl Into<Vec<u8>>) -> String {
        self.objects.push(source.into());
        format!("{} 0 R", self.objects.len())
    }

    pub fn stream(&mut self, entries: &str, data: impl AsRef<[u8]>) -> String {
        self.raw_stream(&format!("{entries} /Filter /FlateDecode"), &deflate(data.as_ref()))
    }

    pub fn raw_stream(&mut self, entries: &str, data: &[u8]) -> String {
        let head = format!("<< {entries} /Length {} >>\nstream\n", data.len());
        self.object([head.as_bytes(), data, b"\nendstream"].concat())
    }

    pub fn form(&mut self, entries: &str, content: &str) -> String {
        self.stream(&format!("/Subtype /Form /BBox [0 0 612 792] {entries}"), content)
    }

    pub fn page(&mut self, content: &str) -> &mut Self {
        let content = self.stream("", content);
        self.page_with(&format!("/Contents {content}"))
    }

    pub fn page_with(&mut self, entries: &str) -> &mut Self {
        let resources = format!("/Resources << /Font << /F1 3 0 R >> {} >>", self.resources);
        let page = self
            .object(format!("<< /Type /Page /Parent 2 0 R /MediaBox [0 0 612 792] {resources} {entries} >>"));
        self.pages.push(page);
        self
    }

    pub fn finish(&mut self) -> Vec<u8> {
        self.objects[0] = format!("<< /Type /Catalog /Pages 2 0 R {} >>", self.catalog).into();
        self.objects[1] =
            format!("<< /Type /Pages /Count {} /Kids [{}] >>", self.pages.len(), self.pages.join(" ")).into();
        let size = self.objects.len() + 1;
        let mut file = b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n".to_vec();
        let mut table = format!("xref\n0 {size}\n0000000000 65535 f \n");
        for (index, object) in self.objects.iter().enumerate() {
            table += &format!("{:010} 00000 n \n", file.len());
            file.extend([format!("{} 0 obj\n", index + 1).as_bytes(), object, b"\nendobj\n"].concat());
        }
        let trailer = format!("trailer\n<< /Size {size} /Root 1 0 R {} >>", self.trailer);
        file.extend(format!("{table}{trailer}\nstartxref\n{}\n%%EOF\n", file.len()).bytes());
        file
    }
}

/// The content that shows one line of ASCII text.
pub fn line(text: &str) -> String {
    format!("BT /F1 12 Tf 72 720 Td ({}) Tj ET", text.replace('(', "\\(").replace(')', "\\)"))
}

/// A PDF with one page that shows `text`.
pub fn pdf(text: &str) -> Vec<u8> {
    Pdf::default().page(&line(text)).finish()
}

/// A PDF of a few kilobytes whose one page unpacks to a gigabyte.
pub fn pdf_bomb() -> Vec<u8> {
    // Each pair of bytes stands for 128 spaces.
    let runs = deflate(&[129, b' '].repeat(8 << 20));
    let mut pdf = Pdf::default();
    let content = pdf.raw_stream("/Filter [/FlateDecode /RunLengthDecode]", &runs);
    pdf.page_with(&format!("/Contents {content}")).finish()
}

/// A ZIP archive that is marked as an Office file.
pub fn office(parts: &[(&str, &[u8])]) -> Vec<u8> {
    zip(&[&[("[Content_Types].xml", &b"<Types/>"[..])], parts].concat())
}

pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        archive.start_file(*name, SimpleFileOptions::default()).unwrap();
        archive.write_all(content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

pub fn docx(text: &str) -> Vec<u8> {
    let xml = format!("<w:document><w:body><w:p><w:r><w:t>{text}</w:t></w:r></w:p></w:body></w:document>");
    office(&[("word/document.xml", xml.as_bytes())])
}

pub fn xlsx(text: &str) -> Vec<u8> {
    let sheet = br#"<worksheet><sheetData><row><c t="s"><v>0</v></c></row></sheetData></worksheet>"#;
    let strings = format!("<sst><si><t>{text}</t></si></sst>");
    office(&[("xl/worksheets/sheet1.xml", sheet), ("xl/sharedStrings.xml", strings.as_bytes())])
}

pub fn pptx(text: &str) -> Vec<u8> {
    let xml = format!("<p:sld><p:txBody><a:p><a:r><a:t>{text}</a:t></a:r></a:p></p:txBody></p:sld>");
    office(&[("ppt/slides/slide1.xml", xml.as_bytes())])
}

/// The start of a DOC, XLS or PPT file.
pub fn old_office() -> Vec<u8> {
    [&b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"[..], &[0; 2040]].concat()
}

fn deflate(data: &[u8]) -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}
