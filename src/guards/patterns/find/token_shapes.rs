//! The prefixes and shapes that providers give their keys and tokens.

use std::ops::RangeInclusive;

/// A token is one of the prefixes, and then a body with this alphabet and length.
pub struct Shape {
    pub prefixes: &'static [&'static str],
    pub alphabet: Alphabet,
    pub length: RangeInclusive<usize>,
}

#[derive(Clone, Copy)]
pub enum Alphabet {
    Hex,
    CapitalsAndDigits,
    LettersAndDigits,
    /// Letters, digits, `_` and `-`.
    UrlSafe,
    /// The same and `.`, for tokens with several parts.
    Dotted,
    /// Both alphabets of base64, with the padding.
    Base64,
}

impl Alphabet {
    pub fn has(self, byte: u8) -> bool {
        match self {
            Self::Hex => byte.is_ascii_hexdigit(),
            Self::CapitalsAndDigits => byte.is_ascii_uppercase() || byte.is_ascii_digit(),
            Self::LettersAndDigits => byte.is_ascii_alphanumeric(),
            Self::UrlSafe => byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-'),
            Self::Dotted => byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.'),
            Self::Base64 => byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'+' | b'/' | b'='),
        }
    }
}

/// For providers that promise no longest length.
const ANY: usize = usize::MAX;

const fn shape(
    prefixes: &'static [&'static str],
    alphabet: Alphabet,
    length: RangeInclusive<usize>,
) -> Shape {
    Shape { prefixes, alphabet, length }
}

use Alphabet::{Base64, CapitalsAndDigits, Dotted, Hex, LettersAndDigits, UrlSafe};

#[rustfmt::skip]
pub static SHAPES: &[Shape] = &[
    // Clouds and infrastructure.
    shape(&["AKIA", "ASIA", "ABIA", "ACCA"], CapitalsAndDigits, 16..=16), // AWS access key
    shape(&["ABSK", "bedrock-api-key-"], Base64, 100..=ANY),              // Amazon Bedrock
    shape(&["AIza"], UrlSafe, 35..=35),                                   // Google API key
    shape(&["GOCSPX-"], UrlSafe, 28..=28),                                // Google OAuth client
    shape(&["ya29."], Dotted, 40..=ANY),                                  // Google OAuth access token
    shape(&["1//0"], UrlSafe, 60..=ANY),                                  // Google OAuth refresh token
    shape(&["LTAI"], LettersAndDigits, 20..=20),                          // Alibaba Cloud
    shape(&["dop_v1_", "doo_v1_", "dor_v1_"], Hex, 64..=64),              // DigitalOcean
    shape(&["HRKU-"], UrlSafe, 36..=ANY),                                 // Heroku
    shape(&["fm1r_", "fm1a_", "fm2_"], Base64, 100..=ANY),                // Fly.io
    shape(&["nfp_"], LettersAndDigits, 36..=36),                          // Netlify
    shape(&["hvs.", "hvb."], UrlSafe, 24..=ANY),                          // Vault
    shape(&["dp.pt.", "dp.st.", "dp.sa.", "dp.ct."], Dotted, 40..=ANY),   // Doppler
    shape(&["pul-"], Hex, 40..=40),                                       // Pulumi
    shape(&["tskey-"], UrlSafe, 30..=ANY),                                // Tailscale
    shape(&["dapi"], Hex, 32..=32),                                       // Databricks
    shape(&["sbp_"], Hex, 40..=40),                                       // Supabase access token
    shape(&["sb_secret_"], UrlSafe, 28..=ANY),                            // Supabase secret key
    shape(&["pscale_tkn_", "pscale_pw_"], UrlSafe, 32..=ANY),             // PlanetScale
    shape(&["glsa_", "glc_"], Base64, 32..=ANY),                          // Grafana
    shape(&["sntrys_", "sntryu_"], Base64, 60..=ANY),                     // Sentry
    shape(&["NRAK-"], CapitalsAndDigits, 27..=27),                        // New Relic
    shape(&["AGE-SECRET-KEY-1"], CapitalsAndDigits, 58..=58),             // age
    // Source hosting and work tools.
    shape(&["ghp_", "gho_", "ghu_", "ghs_", "ghr_"], LettersAndDigits, 36..=ANY), // GitHub
    shape(&["github_pat_"], UrlSafe, 60..=ANY),                           // GitHub, fine-grained
    shape(&["glpat-", "gldt-", "glrt-", "glptt-", "gloas-"], Dotted, 20..=ANY), // GitLab
    shape(&["ATATT3", "ATCTT3"], Base64, 100..=ANY),                      // Atlassian
    shape(&["ATBB"], LettersAndDigits, 32..=32),                          // Bitbucket
    shape(&["lin_api_"], LettersAndDigits, 40..=40),                      // Linear
    shape(&["ntn_"], LettersAndDigits, 40..=50),                          // Notion
    shape(&["figd_"], UrlSafe, 40..=ANY),                                 // Figma
    shape(&["PMAK-"], UrlSafe, 59..=59),                                  // Postman
    // Package registries.
    shape(&["npm_"], LettersAndDigits, 36..=36),                          // npm
    shape(&["pypi-AgE"], UrlSafe, 50..=ANY),                              // PyPI
    shape(&["rubygems_"], Hex, 48..=48),                                  // RubyGems
    shape(&["oy2"], LettersAndDigits, 43..=43),                           // NuGet
    shape(&["dckr_pat_", "dckr_oat_"], UrlSafe, 27..=ANY),                // Docker
    shape(&["AKCp"], LettersAndDigits, 69..=69),                          // Artifactory
    // Payments and shops.
    shape(&["sk_live_", "sk_test_", "rk_live_", "rk_test_"], LettersAndDigits, 20..=ANY), // Stripe
    shape(&["whsec_"], Base64, 32..=ANY),                                 // Stripe webhook
    shape(&["sq0atp-", "sq0csp-"], UrlSafe, 22..=ANY),                    // Square
    shape(&["shpat_", "shpca_", "shppa_", "shpss_"], Hex, 32..=32),       // Shopify
    // Chat and mail.
    shape(&["xoxb-", "xoxp-", "xoxa-", "xoxc-", "xoxr-", "xoxs-", "xoxe-", "xapp-"], UrlSafe, 24..=ANY), // Slack
    shape(&["hooks.slack.com/services/"], Base64, 40..=ANY),              // Slack webhook
    shape(&["discord.com/api/webhooks/"], Base64, 70..=ANY),              // Discord webhook
    shape(&["SK"], Hex, 32..=32),                                         // Twilio
    shape(&["SG."], Dotted, 66..=66),                                     // SendGrid
    shape(&["xkeysib-"], UrlSafe, 81..=81),                               // Brevo
    // Model providers.
    shape(&["sk-proj-", "sk-svcacct-", "sk-admin-"], UrlSafe, 32..=ANY),  // OpenAI
    shape(&["sk-"], LettersAndDigits, 32..=ANY),                          // OpenAI's older keys, DeepSeek and others
    shape(&["sk-ant-"], UrlSafe, 32..=ANY),                               // Anthropic
    shape(&["sk-or-v1-"], Hex, 64..=64),                                  // OpenRouter
    shape(&["hf_"], LettersAndDigits, 34..=40),                           // Hugging Face
    shape(&["gsk_"], LettersAndDigits, 48..=56),                          // Groq
    shape(&["xai-"], LettersAndDigits, 70..=ANY),                         // xAI
    shape(&["pplx-"], LettersAndDigits, 48..=48),                         // Perplexity
    shape(&["r8_"], LettersAndDigits, 37..=37),                           // Replicate
    shape(&["nvapi-"], UrlSafe, 60..=ANY),                                // NVIDIA
    shape(&["sk-lf-"], UrlSafe, 36..=36),                                 // Langfuse
    shape(&["tvly-"], UrlSafe, 32..=ANY),                                 // Tavily
    shape(&["pcsk_"], UrlSafe, 60..=ANY),                                 // Pinecone
    shape(&["lsv2_pt_", "lsv2_sk_"], UrlSafe, 43..=43),                   // LangSmith
];

/// Tokens whose mark is not at their start. Each has a longest length, which keeps a search linear.
#[rustfmt::skip]
pub const UNPREFIXED: [&str; 5] = [
    r"[0-9]{8,10}:AA[\w-]{32,33}",                   // Telegram
    r"\b[MNO][\w-]{23,25}\.[\w-]{6}\.[\w-]{27,38}",  // Discord
    r"\b[0-9a-f]{32}-us[0-9]{1,2}\b",                // Mailchimp
    r"[\w.~-]{3}[78]Q~[\w.~-]{31,34}",               // Microsoft Entra
    r"\b[A-Za-z0-9]{14}\.atlasv1\.[\w=-]{60,70}",    // Terraform
];
