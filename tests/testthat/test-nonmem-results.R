result_stream <- c(
  "$PROBLEM a line",
  "$INPUT ID X DV",
  "$DATA d.csv",
  "$PRED",
  "Y = THETA(1) + ETA(1) + (THETA(2) + ETA(2)) * X + EPS(1)",
  "$THETA 1 (0.123456789 FIX)",
  "$OMEGA 0.1 0.2",
  "$SIGMA 0.3",
  "$ESTIMATION METHOD=1 INTER"
)
result_data <- c("7,0,1.5", "7,1,2.5", "3,0,0.5")
focei_title <- "First Order Conditional Estimation with Interaction"

step_title <- function(title = focei_title, number = 1, problem = 1) {
  sprintf("TABLE NO.     %d: %s: Problem=%d Subproblem=0", number, title, problem)
}

ext_step <- function(..., theta = "2.50000E+00", objective = "12.5") {
  row <- function(number, ...) paste(" ", number, ...)
  c(
    step_title(...),
    " ITERATION THETA1 THETA2 SIGMA(1,1) OMEGA(1,1) OMEGA(2,1) OMEGA(2,2) OBJ",
    row(0, "1.0E+00 1.23457E-01 3.0E-01 1.0E-01 0.0E+00 2.0E-01 20.0"),
    row("-1000000000", theta, "1.23457E-01 4.0E-01 5.0E-01 0.0E+00 1.00000-100", objective),
    row("-1000000001", "2.0E-01 1.0E+10 3.0E-02 4.0E-02 1.0E+10 5.0E-02 0.0")
  )
}

result_listing <- function(stream = result_stream, records = 3, objective = "12.500") {
  stars <- strrep("*", 120)
  values <- function(heading, theta, omega, sigma) {
    c(
      c(stars, paste(" ********************", heading, "********************"), stars),
      c(" THETA - VECTOR OF FIXED EFFECTS PARAMETERS   ***", "   TH 1   TH 2", theta),
      c(" OMEGA - COV MATRIX FOR RANDOM EFFECTS - ETAS  ***", "   ETA1   ETA2", omega),
      c(" SIGMA - COV MATRIX FOR RANDOM EFFECTS - EPSILONS  ***", " EPS1", sigma),
      c(" OMEGA - CORR MATRIX FOR RANDOM EFFECTS - ETAS  ***", "+  9.99E-01")
    )
  }
  c(
    c("Monday", stream, "NM-TRAN MESSAGES", " PROBLEM NO.:  1"),
    c(paste(" NO. OF DATA RECS IN DATA SET:", records), " TOT. NO. OF INDIVIDUALS:  2"),
    c(" #TBLN:  1", paste(" #METH:", focei_title), " NPARAMETR:  1.0000E+00", " PARAMETER:"),
    c(" NPARAMETR: -2.5012E+00  5.0000E-01", "   6.0000E-01  4.0049E-01", " PARAMETER: 4.0011E-01"),
    c(" #TERM:", "0MINIMIZATION TERMINATED", " DUE TO ROUNDING ERRORS (ERROR=134)"),
    paste(" #OBJV:*********", objective, "*********"),
    values(
      "FINAL PARAMETER ESTIMATE",
      "  -2.50E+00  1.23E-01",
      c(" ETA1", "+  5.00E-01", " ETA2", "+  0.00E+00", "   6.00E-01"),
      "+  4.00E-01"
    ),
    values(
      "STANDARD ERROR OF ESTIMATE",
      "  2.00E-01 .........",
      c(" ETA1", "+  4.00E-02", " ETA2", "+ .........  5.00E-02"),
      "+  3.00E-02"
    )
  )
}

results_of <- function(..., stream = result_stream) {
  file <- local_run_files(list(run.mod = stream, d.csv = result_data, ...))
  nonmem_results(stream_in(file), file, nonmem_data(stream_in(file), file))
}
doubted <- "latentfim_warning_nonmem_results"
result_errors <- c(THETA1 = 0.2, `SIGMA(1,1)` = 0.03, `OMEGA(1,1)` = 0.04, `OMEGA(2,2)` = 0.05)

test_that("the .ext file gives the estimates, with the stream's digits for those that are fixed", {
  expect_null(results_of())
  results <- results_of(run.ext = ext_step())
  expected <- c(THETA1 = 2.5, THETA2 = 0.123456789, `SIGMA(1,1)` = 0.4, `OMEGA(1,1)` = 0.5)
  expect_identical(results$estimates, c(expected, `OMEGA(2,2)` = 1e-100))
  expect_identical(results$errors, result_errors)
  expect_identical(results[c("objective", "method")], list(objective = 12.5, method = "focei"))

  with_commas <- c(step_title(), gsub("(?<=\\S) ", " ,", ext_step()[-1], perl = TRUE))
  expect_identical(results_of(`run/run.ext` = with_commas)$estimates, results$estimates)
  named <- c(result_stream, "FILE=raw.txt")
  expect_identical(results_of(raw.txt = ext_step(), stream = named)$objective, 12.5)
})

test_that("each step's title gives its method", {
  methods <- c(
    "First Order" = "fo",
    "First Order Conditional Estimation (Evaluation)" = "foce",
    "Laplacian Conditional Estimation" = "laplace",
    "Iterative Two Stage (No Prior)" = "focei",
    "Objective Function Evaluation by Importance Sampling" = "exact",
    "Stochastic Approximation Expectation-Maximization" = NA,
    "MCMC Bayesian Analysis" = NA
  )
  for (title in names(methods)) {
    results <- results_of(run.ext = ext_step(title))
    expect_identical(results$method, methods[[title]])
    expect_identical(is.na(results$objective), is.na(methods[[title]]))
    expect_identical(results$interaction, !grepl("^(First|Lapl)", title))
  }
})

test_that("the last step of the first problem counts, with its own individuals and covariance", {
  ext <- c(ext_step(), ext_step(number = 2, objective = "11"), ext_step(number = 3, problem = 2))
  phi <- function(number) {
    c(step_title(number = number), " SUBJECT_NO ID ETA(1) OBJ", paste(1:2, c(7, 3), number, 5))
  }
  names <- names(result_errors)
  rows <- apply(diag(result_errors^2), 1, paste, collapse = " ")
  cov <- c(step_title(number = 2), paste(c(" NAME", names), collapse = " "), paste("", names, rows))
  results <- results_of(run.ext = ext, run.phi = c(phi(1), phi(2), phi(3)), run.cov = cov)
  expect_identical(results$objective, 11)
  expect_identical(results$individuals$`ETA(1)`, c(2, 2))
  expect_equal(sqrt(diag(results$covariance)), result_errors)
  expect_null(results_of(run.ext = ext, run.phi = phi(1))$individuals)
})

test_that("a step that failed or was cut off is not taken for a result", {
  whole <- ext_step()
  failed <- list(
    character(),
    whole[1],
    whole[1:3],
    c(whole[1:3], substr(whole[[4]], 1, 40)),
    ext_step(objective = "1.3407807929942597E+154"),
    ext_step(theta = "NaN")
  )
  for (lines in failed) {
    expect_warning(expect_null(results_of(run.ext = lines)), "No results", class = doubted)
  }
  lines <- c(whole, ext_step(number = 2)[1:3])
  expect_warning(results <- results_of(run.ext = lines), "Those of step 1", class = doubted)
  expect_identical(results$objective, 12.5)
  expect_warning(expect_null(results_of(run.lst = result_listing()[1:18])), class = doubted)
})

test_that("a listing alone gives the results, as finely as it has them", {
  for (name in c("run.lst", "run.res", "RUN.OUT")) {
    files <- stats::setNames(list(result_listing()), name)
    expect_message(results <- do.call(results_of, files), "rounded", class = "latentfim_message")
    expect_identical(unname(results$estimates), c(-2.5012, 0.123456789, 0.40049, 0.5, 0.6))
    expect_identical(results$errors, result_errors)
    expect_identical(results[c("objective", "method")], list(objective = 12.5, method = "focei"))
    expect_match(results$status, "TERMINATED DUE TO ROUNDING")
  }
  untagged <- sub(
    "#METH.*",
    "CONDITIONAL ESTIMATES USED:  YES",
    sub("#OBJV:", "", result_listing())
  )
  expect_identical(suppressMessages(results_of(run.lst = untagged))$method, "foce")
})

test_that("an evaluation is at the stream's own initial values", {
  stream <- sub("THETA 1 ", "THETA 2.4999999 ", result_stream, fixed = TRUE)
  results <- results_of(run.ext = ext_step("First Order (Evaluation)"), stream = stream)
  expect_identical(results$estimates[["THETA1"]], 2.4999999)
})

test_that("results with other parameters are set aside", {
  edited <- function(from, to) {
    results_of(run.ext = ext_step(), stream = sub(from, to, result_stream, fixed = TRUE))
  }
  expect_warning(expect_null(edited(" (0.123456789 FIX)", "")), "have `THETA2`", class = doubted)
  expect_warning(expect_null(edited("$SIGMA 0.3", "$SIGMA 1 1")), "SIGMA\\(2,2", class = doubted)
  expect_warning(expect_null(edited("0.1 0.2", "BLOCK(2) 1 .1 1")), "OMEGA\\(2,1", class = doubted)
  expect_warning(edited("0.123456789", "0.2"), "fixes `THETA2`", class = doubted)
})

test_that("signs of other code, other data or another run give a warning", {
  beside <- function(...) results_of(run.ext = ext_step(), run.lst = result_listing(...))
  relaid <- paste(tolower(sub("THETA 1", "THETA 3", result_stream)), "; a comment")
  expect_no_warning(beside(relaid))
  expect_warning(beside(sub("* X", "/ X", result_stream, fixed = TRUE)), "PRED", class = doubted)
  expect_warning(results <- beside(records = 4), "4 records", class = doubted)
  expect_length(results$doubts, 1)
  expect_warning(beside(objective = "13.000"), "ends at 13", class = doubted)
  phi <- c(step_title(), " SUBJECT_NO ID OBJ", "1 7 0", "2 4 0")
  expect_warning(results_of(run.ext = ext_step(), run.phi = phi), "individuals", class = doubted)
  simulated <- c(result_stream, "$SIMULATION (1)")
  expect_warning(results_of(run.ext = ext_step(), stream = simulated), "simul", class = doubted)
})

test_that("tables are read in any layout, and only if they show the data's records", {
  table <- function(options, lines) {
    stream <- c(result_stream, paste("$TABLE ID ETAS(1:LAST) NOAP FILE=tab", options))
    results_of(run.ext = ext_step(), tab = lines, stream = stream)$tables$tab
  }
  expected <- structure(data.frame(ID = c(7, 7, 3), ETA1 = 1:3, ETA2 = -0.5), rows = 1:3)
  rows <- sprintf(" %.4E %.4E -5.0000E-01", expected$ID, expected$ETA1)
  header <- c("TABLE NO.  1", " ID ETA1 ETA2")
  expect_equal(table("", c(header, rows[1:2], header, rows[3])), expected)
  expect_equal(table("NOHEADER", rows), expected)
  expect_equal(table("FORMAT=,1PE11.4", gsub("\\b ", ",", c(header[2], rows))), expected)
  expect_equal(table("FORMAT=tF4.1", gsub(" ", "\t", c(header[2], rows))), expected)
  expect_identical(attr(table("FIRSTONLY", c(header, rows[-2])), "rows"), c(1L, 3L))
  expect_warning(expect_null(table("", c(header, rows[-2]))), "other records", class = doubted)
  expect_warning(expect_null(table("", c(header, rev(rows)))), "other records", class = doubted)
})

test_that("$TABLE's entries become NONMEM's columns", {
  items <- function(text) {
    table_layouts(split_stream(c(
      "$INPUT FORM DV=Cp",
      "$OMEGA (1)x11",
      paste("$TABLE FILE=t", text)
    )))
  }
  expect_named(items("PRED FORM DV ONEH")[[1]]$items, c("FORM", "DV", "Cp", "PRED", "RES", "WRES"))
  expect_identical(
    items("ETAS(2,9:LAST BY 2) ETA(1) Ipre=cipred NOAPPEND")[[1]]$items,
    c(ETA2 = "ETA(2)", ETA9 = "ETA(9)", ET11 = "ETA(11)", ETA1 = "ETA(1)", Ipre = "CIPRED")
  )
})
