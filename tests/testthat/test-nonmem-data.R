# The data that $INPUT and $DATA give for some lines, or for `data` in their place.
passed_on <- function(input, lines = "", options = "", data = NULL, code = "$PRED") {
  stream <- c("$PROBLEM", paste("$INPUT", input), paste("$DATA d.csv", options), code)
  file <- local_run_files(list(run.mod = stream, d.csv = lines))
  nonmem_data(stream_in(file), file, data)
}

test_that("items go by their reserved names, and dropped ones keep their places", {
  input <- read_input(split_stream(c(
    "$INPUT c L1 DOSE=AMT dv=Conc DROP",
    "$INP SKIP=A DV=DROP WT"
  )))
  expect_identical(input$columns, c("C", "ID", "AMT", "DV", "WT"))
  expect_identical(input$synonyms, c(L1 = "ID", DOSE = "AMT", CONC = "DV"))
  expect_identical(item_position(c("DV", "A", "WT", "B"), input$items), c(4L, 6L, 8L, NA))

  read <- function(...) read_input(split_stream(c(...)))
  expect_error(read("$INPUT ID DV", "CP=DV"), "line 2: two data items", class = "latentfim_error")
  expect_error(read("$INPUT ID 2B"), "`2B` is not a name", class = "latentfim_error_nonmem")
  expect_error(read("$INPUT TIME=DV"), "both reserved", class = "latentfim_error_nonmem")
  expect_error(read("$PROBLEM"), "no \\$INPUT", class = "latentfim_error_nonmem")
})

test_that("commas, blanks and tabs separate items, and numbers are Fortran's", {
  lines <- c("  1 , 2   3 x", "1\t\t.\ty z", "1,2-1,1D2,,9", "", "1,+,-1.5+1,w", "# note")
  data <- passed_on("ID A DV DROP", lines)
  expect_identical(as.list(data[2:3]), list(A = c(2, 0, 0.2, 0), DV = c(3, 0, 100, -15)))
  expect_identical(passed_on("ID A DV DROP", lines, "NULL=9")$A, c(2, 9, 0.2, 0))
  expect_identical(passed_on("ID DV", c("1,-99", "1,3"), "MISDAT=-99")$DV, c(0, 3))
})

test_that("records that are seldom meant as NM-TRAN reads them give a warning", {
  class <- "latentfim_warning_nonmem_data"
  expect_warning(data <- passed_on("ID DV WT", c("1,2,3", "1,2")), "line 2 .* ends", class = class)
  expect_identical(data$WT, c(3, 0))
  expect_warning(passed_on("ID DV", c("1,2", ",")), "every item is null", class = class)
  expect_warning(data <- passed_on("ID DROP DV", "1,arm 2,7"), "blank", class = class)
  expect_identical(data$DV, 2)
  expect_no_warning(passed_on("ID DV DROP", c("1,2,two words", "1,2")))
})

test_that("text in a kept item is refused with its line", {
  class <- "latentfim_error_nonmem_data"
  for (text in c("NA", "BLQ", "Inf", "1e999", "0x10", "\"2\"", "8:30")) {
    lines <- c("#", "1,2", paste0("1,", text))
    expect_error(passed_on("ID CP=DV", lines), "line 3 of \"d.csv\": `CP`", class = class)
  }
  expect_error(passed_on("ID DV", c("ID,DV", "1,2")), "IGNORE=@", class = class)
  expect_error(passed_on("ID DV", "# none"), "No data record", class = class)
})

test_that("IGNORE takes a character in every spelling", {
  lines <- c("C,ID,DV", ".,1,1", "C,1,2", "#,1,3", ".,2,4")
  for (option in c(
    "IGNORE=C",
    "IGN C",
    "ignore='C'",
    "IGNORE = \"C\" WIDE",
    "IGNORE=@",
    "IGNORE@"
  )) {
    expect_identical(passed_on("C ID DV", lines, option)$DV, c(1, 4))
  }
  expect_identical(passed_on("ID DV", c("  id dv", "@", "1 2"), "IGNORE=@")$DV, 2)
})

test_that("lists compare texts or numbers, on dropped items and synonyms too", {
  lines <- c("ID,SEX,CP", "1,F,1", "2,M,2", "3,F,.", "4,M,4")
  left <- function(options) passed_on("ID SEX=DROP CP=DV", lines, paste("IGNORE=@", options))$ID
  expect_identical(left("IGNORE=(SEX.EQ.F)"), c(2, 4))
  expect_identical(left("IGNORE (sex /= 'F')"), c(1, 3))
  expect_identical(left("IGNORE=(SEX M)"), c(1, 3))
  expect_identical(left("IGNORE=(CP.GT.2,\nID==1)"), c(2, 3))
  expect_identical(left("IGNORE(DV.EQN.0) IGNORE(ID>=4.0)"), c(1, 2))
  expect_identical(left("IGNORE(DV.EQ.0)"), c(1, 2, 3, 4))
  expect_identical(left("ACCEPT=(ID.LE.1.5) ACCEPT=(DV.NEN.2.)"), c(1, 3, 4))
  expect_identical(left("RECORDS=3 IGNORE=(ID.EQ.1)"), c(2, 3))
  expect_identical(left("RECORDS=ID"), 1)
  expect_warning(kept <- left("IGNORE=(ID.EQ.1.0)"), ".EQN.", class = "latentfim_warning")
  expect_identical(kept, c(1, 2, 3, 4))
  # The header has gone before a number is needed.
  expect_identical(passed_on("ID SEX=DROP DV", lines, "IGNORE=(ID='ID', DV<2)")$ID, c(2, 4))
  expect_error(left("IGNORE=(SEX.GT.1)"), "line 2 of", class = "latentfim_error_nonmem_data")
})

test_that("what $DATA cannot honour is refused with its line", {
  refused <- c(
    "(2F8.0)" = "Fortran format",
    "IGNORE=@ REPL=3" = "`REPL` cannot",
    "PRED_IGNORE_DATA" = "cannot be honoured",
    "IGNORE" = "no value",
    "IGNORE=AB" = "one character",
    "IGNORE=(WT.EQ.1)" = "`WT` is not an item",
    "IGNORE=(ID.GT.A)" = "not a comparison",
    "IGNORE=(ID.EQ.1.AND.DV.EQ.2)" = "no .AND.",
    "IGNORE=(ID.EQ.2) ACCEPT=(ID.EQ.1)" = "together",
    "RECORDS=SOME" = "must be a number",
    "TRANSLATE=(DV/2)" = "TIME or II"
  )
  for (option in names(refused)) {
    pattern <- paste0("DATA, line 3: .*", refused[[option]])
    expect_error(passed_on("ID DV", "1,2", option), pattern, class = "latentfim_error_nonmem")
  }
})

test_that("EVID and MDV are added as NM-TRAN adds them", {
  lines <- c("1,100,0,0,1", "1,0,5,0,1", "1,0,0,3,0", "1,0,0,0,1")
  added <- function(input, code = "$PK") as.list(passed_on(input, lines, code = code)[-(1:4)])
  expect_identical(added("ID AMT RATE DV"), list(EVID = c(1, 1, 0, 0), MDV = c(1, 1, 0, 0)))
  expect_identical(added("ID AMT RATE DV MDV")$EVID, c(1, 1, 0, 2))
  expect_identical(added("ID AMT RATE DV EVID")$MDV, c(1, 1, 0, 1))
  expect_identical(added("ID AMT RATE DV", "$PRED"), list(MDV = numeric(4)))
})

test_that("clock times count from an individual's first record, with two decimals", {
  lines <- c("1,8:00,12:30", "1,13:25,:20", "1,14.125,0.125", "2,23:00,.", "1,7:00:36,0")
  data <- passed_on("ID TIME II", lines)
  expect_identical(data$TIME, c(0, 5.42, 6.12, 0, 0))
  expect_identical(data$II, c(12.5, 0.33, 0.125, 0, 0))
  expect_identical(passed_on("ID TIME", c("1,8.125", "1,9"))$TIME, c(8.125, 9))
  data <- passed_on("ID T=TIME II", c("1,2,8", "1,50,0"), "TRANSLATE=(T/24, II/24/4)")
  expect_identical(as.list(data[2:3]), list(TIME = c(0.08, 2.08), II = c(0.3333, 0)))
  expect_identical(passed_on("ID TIME", "1,2", "TRANSLATE=(TIME/24.000)")$TIME, 0.083)
})

test_that("dates are read in the order that their name gives", {
  hours <- function(name, dates, options = "") {
    passed_on(paste0("ID ", name, "=DROP TIME"), paste(1, dates, c("23:00", "1:30")), options)$TIME
  }
  # From 31 December 1999 to 1 March 2000 there are 61 days.
  expected <- c(0, 61 * 24 - 21.5)
  expect_identical(hours("DATE", c("12/31/99", "3/1/00")), expected)
  expect_identical(hours("DAT1", c("31-12-1999", "01-03-2000")), expected)
  expect_identical(hours("DAT2", c("99.12.31", "2000.3.1")), expected)
  expect_identical(hours("DAT3", c("99/31/12", "0/1/3")), expected)
  expect_identical(hours("DATE", c("-1", "60")), expected)
  expect_identical(hours("DAT1", c("31-3", "31-5")), expected)
  expect_identical(hours("DATE", c("2/28/00", "3/1/00"), "LAST20=-1"), c(0, 2.5))
  class <- "latentfim_error_nonmem_data"
  expect_error(
    hours("DATE", c("1/1/99", "13/1/99")),
    "line 2 .* month, day and year",
    class = class
  )
  expect_error(hours("DATE", c("1/1/99", ".")), "line 2 .* not a date", class = class)
  expect_error(hours("DATE", c("2/28", "3/1")), "depend on its year", class = class)
})

test_that("the data are found from PsN's and bbr's folders, and after a move", {
  found <- function(path, ...) {
    file <- local_run_files(list(`m/pk/1.ctl` = c("$INPUT ID DV", paste("$DATA", path)), ...))
    nonmem_data(stream_in(file), file)$DV
  }
  expect_identical(found("..\\..\\d.csv", d.csv = "1,1"), 1)
  expect_identical(found("'../my data.csv'", `m/my data.csv` = "1,1"), 1)
  expect_identical(found("../../../d.csv", d.csv = "1,1"), 1)
  expect_identical(found("../../d.csv", d.csv = "1,1", `m/d.csv` = "1,2", `m/pk/1.yaml` = ""), 2)
  expect_message(found("C:\\old\\D.CSV", `m/pk/d.csv` = "1,1"), class = "latentfim_message")
  expect_error(found("d.csv"), "line 2: there is no file", class = "latentfim_error_file")
})

test_that("`data` replaces the file, and $DATA's options apply to it", {
  input <- "ID DAT1=DROP TIME SEX=DROP CP=DV"
  options <- "IGNORE=@ IGNORE=(SEX.EQ.M, ID.EQ.3.0)"
  frame <- data.frame(
    Subject = c(1L, 1L, 2L, 3L),
    Day = as.Date("2024-02-28") + c(0, 2, 0, 0),
    Clock = "8:00",
    Sex = factor(c("F", "F", "M", "F")),
    Conc = c(NA, 1 / 3, 2, 3)
  )
  data <- passed_on(input, options = options, data = frame)
  expect_identical(data, data.frame(ID = 1, TIME = c(0, 48), DV = c(0, 1 / 3), MDV = 0))
  other <- local_run_files(list(other.txt = "7 1/1/24 8:00 F 5"))
  expect_identical(passed_on(input, options = options, data = other)$DV, 5)
  # A run's own data lack the dropped items.
  expect_message(again <- passed_on(input, options = options, data = data), "drops no row")
  expect_identical(again, data)
  expect_error(passed_on(input, data = 1), class = "latentfim_error_argument")
  expect_error(passed_on(input, data = frame[1:2]), "fewer columns", class = "latentfim_error")
})

test_that("a data frame whose names and positions disagree gives a warning", {
  frame <- data.frame(ID = 1, DV = 2, LNDV = 3)
  expect_warning(data <- passed_on("ID ODV=DROP DV", data = frame), "by position")
  expect_identical(data$DV, 3)
  expect_warning(data <- passed_on("ID LNDV DV", data = frame), "by name")
  expect_identical(data$DV, 2)
})

test_that("mutated records and data give data or a classed error", {
  withr::local_seed(1)
  parts <- c(
    "ID DATE=DROP TIME DOSE=AMT II DV",
    "ID,DATE\n1,1/2/99,8:00,5,12:00,.\n1,1/3/99,9,0,0,2-1",
    "IGNORE=@ IGNORE=(DV.GT.3, ID='2') NULL=0 RECORDS=9 LAST20=20 TRANSLATE=(TIME/24/3)"
  )
  characters <- strsplit("()=,.:/'\" \t\n-09AD@#", "")[[1]]
  for (k in 1:90) {
    letters <- strsplit(parts, "")
    at <- sample(length(letters[[k %% 3 + 1]]), 2)
    letters[[k %% 3 + 1]][at] <- sample(c("", characters), 2)
    read <- function() quietly(do.call(passed_on, lapply(letters, paste, collapse = "")))
    expect_no_warning(expect_false(anyNA(tryCatch(read(), latentfim_error = function(error) 0))))
  }
})
