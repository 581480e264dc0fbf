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
    c(paste0("; ", clean[1]), clean[-1]),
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

test_that("a spreadsheet's #N/A is missing, also at the start of a line", {
  expect_identical(read_text(gsub(",[.],", ",#N/A,", clean)), wanted)
  expect_identical(read_text(c("DV,ID", "#N/A,1", "# a remark", "2.5,1"))$DV, c(NA, 2.5))
  expect_identical(read_text(c("DV,ID", "#DIV/0!,1", "2.5,1"))$DV, c("#DIV/0!", "2.5"))
  expect_message(read_text(c("ID,DV", "#1,9", "1,2.5")), "1 line of data behind #")
})

test_that("Fortran's exponents are numbers, and names like them are not", {
  found <- read_text(c("ID AMT CYP", "1.0000E+00 1.0D+02 2D6", "1.2000E+01 -2.5d-1 2D6"))
  expect_identical(found, data.frame(ID = c(1, 12), AMT = c(100, -0.25), CYP = "2D6"))
  expect_identical(read_text(c("ID;AMT", "1;1,5D+02"))$AMT, 150)
})

test_that("quoted cells come back as R wrote them", {
  notes <- c("two\nlines", "a, b; c", "say \"hi\"", "x\n\n# y\nC z", "5'11\"", "C:\\data", "\u00e9")
  table <- data.frame(ID = 1:7 + 0, NOTE = notes, DV = 1:7 / 2)
  for (sep in c(",", ";", "\t", " ")) {
    for (quoting in c("double", "escape")) {
      marks <- if (quoting == "double") "\"\"" else "\\\""
      cells <- paste0("\"", gsub("\"", marks, notes, fixed = TRUE), "\"")
      lines <- c(paste(names(table), collapse = sep), paste(1:7, cells, table$DV, sep = sep))
      expect_identical(read_text(gsub("\n", "\r\n", lines), ending = "\r\n"), table)
    }
  }
  expect_named(read_text(c("ID,\"DV\n(mg/L)\"", "1,2")), c("ID", "DV (mg/L)"))
  expect_identical(read_text(c("ID,H", "# a,\"b", "1,5'11\"", "2,6'1\""))$H, c("5'11\"", "6'1\""))
  expect_refusal(read_text(c("ID,N", "1,\"a\nb\"", "2,x,y")), "ambiguous_file", "Line 4")
  expect_refusal(read_text(c("ID,N", "1,\"a", "2,b", "3,c\"")), "file", "Line 2 opens")
})

test_that("rows flagged with C are skipped wherever the flag stands, and other Cs are kept", {
  flagged <- list(
    c("C,ID,DV", ".,1,2", "C,1,9", ",1,3"),
    c("ID,DV,C", "1,2,", "1,9,C", "1,3,."),
    c("\"\",C,ID,DV", "1,.,1,2", "2,c,1,9", "3,.,1,3"),
    c("FLAG,ID,DV", ",1,2", "C,1,9", ",1,3"),
    c("C ID DV", "1 2", "C 1 9", "1 3"),
    c("ID,DV", "S1,2", "CS1,9", "S1,3"),
    c("ID,DV", "S1,2", "C sample lost", "S1,3")
  )
  for (lines in flagged) {
    expect_message(found <- read_text(lines), "1 line flagged with C, from line 3")
    expect_identical(found$DV, c(2, 3), label = lines[[1]])
  }
  kept <- list(
    c("ID,DV", "C1,2", "C2,3"),
    c("ARM,ID,DV", "C,1,2", "T,2,3"),
    c("ID,C,DV", "1,C,2", "2,A,3")
  )
  for (lines in kept) {
    expect_identical(expect_silent(read_text(lines))$DV, c(2, 3))
  }
})

test_that("clock times become hours, and with dates count from a subject's first record", {
  lines <- c("ID,TIME,TITRE", "1,8:00,1:20", "1,14:45:36,1:40", "1,25.5,1:40")
  expect_message(found <- read_text(lines), "read as hours")
  expect_equal(found$TIME, c(8, 14.76, 25.5))
  expect_identical(found$TITRE, c("1:20", "1:40", "1:40"))
  lines <- c("ID,DATE,TIME", "1,2/28/24,22:00", "1,3/1/24,1:30 AM", "2,3/5/24,12:00 PM")
  expect_message(found <- read_text(lines), "since each subject's first record")
  expect_identical(found, data.frame(ID = c(1, 1, 2), TIME = c(0, 27.5, 0)))
})

test_that("dates that cannot be read leave the times as text, with a warning", {
  lines <- c("ID,DATE,TIME", "1,1/2/24,8:00", "1,2/2/24,8:00")
  expect_warning(found <- read_text(lines), "month or the day", class = "latentfim_warning_date")
  expect_identical(found$TIME, c("8:00", "8:00"))
})

test_that("a file joined from two encodings gives one spelling", {
  path <- withr::local_tempfile()
  part <- function(text, to) iconv(text, "UTF-8", to, toRaw = TRUE)[[1]]
  writeBin(c(part("ID,DV\nZo\u00eb,1\n", "UTF-8"), part("Zo\u00eb,2\n", "latin1")), path)
  expect_identical(suppressMessages(read_pk_data(path))$ID, c("Zo\u00eb", "Zo\u00eb"))
})

# Two subjects of three rows, with one more line among the first subject's.
with_line <- function(line, sep = ",") {
  rows <- paste(rep(1:2, each = 3), 0:2, 1:6 + 0.5, sep = sep)
  append(c(paste("ID", "TIME", "DV", sep = sep), rows), line, 2)
}

test_that("a row behind any letter or mark is skipped with a message, as is a remark", {
  kept <- read_text(with_line(NULL))
  rows <- paste0(c("X", "x ", "I", "DEL", ";", "; ", "!", "*", "%", "//"), "1,0.5,9")
  for (line in c(
    rows,
    "X,1,0.5,9",
    "X\"1\",0.5,9",
    "sample lost",
    "Note: redrawn,,",
    "; a, b, c"
  )) {
    expect_message(found <- read_text(with_line(line)), "Skipped 1 line .* from line 3")
    expect_identical(found, kept, label = line)
  }
  for (line in c("X 1 0.5 9", "X1 0.5 9", "; 1 0.5 9")) {
    expect_identical(suppressMessages(read_text(with_line(line, " "))), kept, label = line)
  }
  others <- list(
    c("TIME,ID,DV", "0,1,2", "X0.5,1,9", "1,1,3"),
    c("C,ID,DV", ".,1,2", "X.,1,9", ".,1,3"),
    c("ID,DV", "S1,2", "XS1,9", "S1,3"),
    c("ID,DV", "S1,2", ";S2,9", "S1,3")
  )
  for (lines in others) {
    expect_message(found <- read_text(lines), "from line 3")
    expect_identical(found$DV, c(2, 3), label = lines[[3]])
  }
})

test_that("a letter that may belong to an identifier is kept with a warning, or as `ignore` says", {
  replaced <- c(with_line(NULL), paste0("R2,", 0:2, ",9"))
  for (lines in list(replaced, with_line("R7,0,9"), with_line("R,0,9"))) {
    expect_warning(all <- read_text(lines), "ignore = \"R\"", class = "latentfim_warning_flagged")
    expect_identical(nrow(all), length(lines) - 1L)
    expect_identical(expect_silent(read_text(lines, ignore = "")), all)
    for (mark in c("R", "@")) {
      expect_identical(suppressMessages(read_text(lines, ignore = mark))$DV, 1:6 + 0.5)
    }
  }
  expect_identical(nrow(read_text(with_line("C1,0,9"), ignore = "")), 7L)
  expect_refusal(read_text(replaced, ignore = 1), "argument", "`ignore`")
})

test_that("a first column's own words and signs mark no comment", {
  for (first in list(
    c("BLQ", 2, 3),
    c("<0.5", 2, 3),
    c("*", 2, 3),
    c("AB", "B", "B"),
    c("*1", "*2", "wt")
  )) {
    found <- expect_silent(read_text(c("X,ID,TIME", paste0(first, ",1,", 1:3))))
    expect_identical(found$X, first)
  }
})

test_that("columns without names are read, unless the cells could have shifted", {
  rows <- c("1,0,93.2,0.1", "1,1,93.2,0.2")
  named <- data.frame(ID = 1, TIME = c(0, 1), V3 = 93.2, V4 = c(0.1, 0.2))
  expect_message(found <- read_text(c("ID,TIME,,", rows)), "`V3` and `V4`")
  expect_identical(found, named)
  expect_named(suppressMessages(read_text(c("ID,,V2,DV", rows))), c("ID", "V2.1", "V2", "DV"))
  expect_warning(found <- suppressMessages(read_text(c("ID,TIME", rows))), "2 names for 4 columns")
  expect_identical(found, named)
  expect_identical(read_text(utils::capture.output(utils::write.table(named))), named)
  expect_refusal(read_text(c("ID DV", "1 5 2.5", "2 6 3.5")), "ambiguous_file", "Name every")
  expect_refusal(read_text(c("ID,DV", "1,2,5", "1,3,5")), "ambiguous_file", "Decimal commas")
})

test_that("exponents without an E are numbers, and ranges and names like them are not", {
  column <- function(name, ...) read_text(c(paste0("ID;", name), paste0("1;", c(...))))[[name]]
  plain <- expect_silent(column("WT", "1.0+02", "-2.5-01", ".5+1", "1.+2", "1.234-105"))
  expect_equal(plain / c(100, -0.25, 5, 100, 1.234e-105), rep(1, 5))
  expect_identical(column("AMT", "1,0+02", "2,5-01"), c(100, 0.25))
  expect_identical(read_text(c("ID DV", "1.00+00 5", "1.20+01 6"))$ID, c(1, 12))
  expect_message(short <- column("AMT", "1D2", "1+2", "2-1"), "\"1D2\" in line 2 was read as 100")
  expect_identical(short, c(100, 100, 0.2))
  expect_identical(suppressMessages(column("WT", "7D1", "65")), c(70, 65))
  expect_identical(column("TIME", "0-4", "0.5-1"), c("0-4", "0.5-1"))
  expect_identical(column("GLEASON", "3+4", "6"), c("3+4", "6"))
})
