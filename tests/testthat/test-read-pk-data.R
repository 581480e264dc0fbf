clean <- c(
  "ID,TIME,AMT,DV,SITE",
  "1,0,100,.,Z\u00fcrich",
  "1,0.5,,4.25,Z\u00fcrich",
  "2,1.5,.,1200.5,Nice"
)
wanted <- data.frame(
  ID = c(1, 1, 2),
  TIME = c(0, 0.5, 1.5),
  AMT = c(100, NA, NA),
  DV = c(NA, 4.25, 1200.5),
  SITE = c("Z\u00fcrich", "Z\u00fcrich", "Nice")
)

read_text <- function(lines, ..., ending = "\n", to = "UTF-8", mark = "") {
  path <- withr::local_tempfile()
  writeBin(
    iconv(paste0(mark, paste0(lines, ending, collapse = "")), "UTF-8", to, toRaw = TRUE)[[1]],
    path
  )
  read_pk_data(path, ...)
}

test_that("separators, decimal commas, headers and comments give the same table", {
  decimal_commas <- function(lines) gsub("([0-9])\\.([0-9])", "\\1,\\2", lines)
  variants <- list(
    clean,
    chartr(",", ";", clean),
    chartr(",", "\t", clean),
    gsub(",", "   ", sub(",,", ",.,", clean)),
    gsub(",", " , ", clean),
    decimal_commas(chartr(",", ";", clean)),
    decimal_commas(paste0("\"", gsub(",", "\",\"", clean), "\"")),
    c(paste0("#", clean[1]), clean[-1]),
    c("Study 12, final data", "", "# ID is the subject", clean, "", ",,,,"),
    c(clean[1:2], "# checked, twice", clean[c(1, 3:4)]),
    paste0(clean, ",,"),
    paste0(c("\"\"", 1:3), ",", clean)
  )
  for (lines in variants) {
    expect_identical(read_text(lines), wanted, label = lines[[2]])
  }
  expect_message(flagged <- read_text(c(clean, "C2,3,.,9,Nice")), "flagged with C")
  expect_identical(flagged, wanted)
  annotated <- c(clean[1], ",h,mg,mg/L,", sub(",", ".0,", clean[-1]), "Total,2,100,1204.75,")
  expect_message(annotated <- read_text(annotated), "line 2 and 6")
  expect_identical(annotated, wanted)
})

test_that("encodings and line endings give the same table", {
  for (ending in c("\r\n", "\r")) {
    expect_identical(read_text(clean, ending = ending), wanted)
  }
  for (to in c("UTF-8", "UTF-16LE", "UTF-16BE")) {
    for (mark in c("", "\ufeff")) {
      expect_identical(read_text(clean, to = to, mark = mark), wanted)
    }
  }
  expect_message(latin <- read_text(clean, to = "latin1"), "Latin-1")
  expect_identical(latin, wanted)
})

test_that("identifiers that differ as text stay distinct", {
  expect_identical(read_text(c("ID,DV", "007,1", "7,2"))$ID, c("007", "7"))
  expect_identical(read_text(c("id,DV", "1.1,1", "1.10,2"))$id, c("1.1", "1.10"))
  expect_identical(read_text(c("PT,DV", "007,1", "7,2"))$PT, c("007", "7"))
  expect_identical(read_text(c("ID,DV", "1,BLQ", "1,2.5"))$DV, c("BLQ", "2.5"))
})

test_that("an ambiguous or broken file gets a message that names the cause", {
  expect_refusal(
    read_text(c("ID,TIME,DV", "1,0,5,2,5")),
    "ambiguous_file",
    "Line 2 has 5 cells.*Decimal commas"
  )
  expect_refusal(
    read_text(c("ID TIME AMT DV", "1 0 100 .", "1 2 3")),
    "ambiguous_file",
    "Line 3 has 3 cells"
  )
  expect_refusal(
    read_text(c("ID;TIME;DV", "1;0,5;2.5")),
    "ambiguous_file",
    "both decimal commas.*`dec`"
  )
  grouped <- c("ID;AMT", "1;1,250")
  expect_refusal(read_text(grouped), "ambiguous_file", "1,250.*line 2.*thousands")
  expect_identical(
    c(read_text(grouped, dec = ",")$AMT, read_text(grouped, dec = ".")$AMT),
    c(1.25, 1250)
  )
  expect_refusal(read_text(c("1,0,100", "1,2,0")), "file", "no header")
  expect_refusal(read_text(c("ID,DV,DV", "1,2,3")), "file", "`DV` twice")
  expect_refusal(read_text(c("ID,DV", "1,\"2")), "file", "Line 2 opens a quotation")
  expect_refusal(read_text(""), "file", "empty")
  expect_refusal(read_pk_data(tempdir()), "file", "no readable file")
})
