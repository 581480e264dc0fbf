# A linear model, whose objective, modes and predictions have closed forms.
line_rows <- data.frame(ID = rep(c(4, 2, 9, 7, 5), each = 3), TIME = 0:2)
line_rows$DV <- c(2.1, 2.4, 3.9, 0.2, 1.4, 1.5, 1.1, 2.2, 2.1, 3.0, 3.1, 4.4, 0.9, 0.8, 2.3)
line_stream <- c(
  "$PROBLEM A line",
  "$INPUT ID TIME DV",
  "$DATA line.csv IGNORE=@",
  "$PRED",
  "IPRED = THETA(1) + ETA(1) + THETA(2) * TIME",
  "Y = IPRED + EPS(1)",
  "$THETA 1 1",
  "$OMEGA 1",
  "$SIGMA 1",
  "$ESTIMATION METHOD=1",
  "$COVARIANCE MATRIX=R",
  "$TABLE ID TIME IPRED PRED NOAPPEND FILE=line.tab"
)
line_estimates <- c(THETA1 = 1.4, THETA2 = 0.7, `SIGMA(1,1)` = 0.2, `OMEGA(1,1)` = 0.8)
line_errors <- c(0.5, 0.1, 0.08, 0.6)

line_results <- function() {
  typical <- 1.4 + 0.7 * line_rows$TIME
  residuals <- matrix(line_rows$DV - typical, 3)
  covariance <- 0.8 + diag(0.2, 3)
  modes <- colSums(0.8 * solve(covariance, residuals))
  objectives <- log(det(covariance)) + colSums(residuals * solve(covariance, residuals))
  list(
    objective = sum(objectives),
    phi = data.frame(
      SUBJECT_NO = 1:5,
      ID = unique(line_rows$ID),
      `ETA(1)` = modes,
      OBJ = objectives,
      check.names = FALSE
    ),
    table = cbind(line_rows[1:2], IPRED = typical + rep(modes, each = 3), PRED = typical)
  )
}

line_run <- function(
  results = line_results(),
  stream = line_stream,
  title = "First Order Conditional Estimation"
) {
  folder <- withr::local_tempdir()
  write_table <- function(table, name) {
    rows <- do.call(paste, lapply(table, sprintf, fmt = "%.9E"))
    heading <- c(
      paste0("TABLE NO.     1: ", title, ": Problem=1"),
      paste(names(table), collapse = " ")
    )
    writeLines(c(heading, rows), file.path(folder, name))
  }
  utils::write.csv(line_rows, file.path(folder, "line.csv"), row.names = FALSE, quote = FALSE)
  writeLines(stream, file.path(folder, "line.mod"))
  if (!is.null(results)) {
    ext <- cbind(
      ITERATION = -1e9 - 0:1,
      rbind(line_estimates, line_errors),
      OBJ = c(results$objective, 0)
    )
    write_table(as.data.frame(ext), "line.ext")
    write_table(results$phi, "line.phi")
    write_table(lapply(results$table, as.double), "line.tab")
  }
  read_nonmem(file.path(folder, "line.mod"))
}

printed <- function(x) gsub(" +", " ", paste(utils::capture.output(print(x)), collapse = " "))

test_that("a run that agrees with NONMEM prints its proof", {
  expect_no_warning(text <- printed(line_run()))
  objective <- sprintf("%.3f", line_results()$objective)
  expect_match(text, paste0("NONMEM ", objective, ", latentfim ", objective), fixed = TRUE)
  expect_match(text, "15 observations and 5 individuals")
  expect_match(text, "individual's objective.*in a mode.*in PRED.*in IPRED")
  expect_match(printed(line_run(NULL)), "No results")
  for (title in c("First Order", "Laplacian Conditional Estimation", "Importance Sampling")) {
    expect_no_warning(text <- printed(line_run(title = title)))
    expect_match(text, paste("latentfim", objective), fixed = TRUE)
  }
})

test_that("each kind of disagreement is named", {
  expect_disagreement <- function(results, what, line) {
    class <- "latentfim_warning_nonmem_disagrees"
    expect_warning(
      text <- printed(line_run(results)),
      paste0("NONMEM's ", what, "[.]"),
      class = class
    )
    expect_match(text, line)
  }
  right <- line_results()
  expect_disagreement(replace(right, "objective", right$objective + 1), "objective", "gap of 1.000")
  wrong <- right
  wrong$table$PRED[[5]] <- 3
  expect_disagreement(wrong, "PRED", "PRED: 30% .NONMEM 3, latentfim 2.1, in row 5")
  wrong <- right
  wrong$phi$`ETA(1)`[[3]] <- right$phi$`ETA(1)`[[3]] + 0.5
  # The conditional variance is 1 / (1 / 0.8 + 3 / 0.2).
  expect_disagreement(wrong, "modes and IPRED", "0.5, or 2 of its conditional SD .ETA.1. of ID 9")
})

test_that("a summary has NONMEM's results beside the exact ones of the same type", {
  run <- line_run()
  fit <- fit_mixed(run, control = saem_control(seed = 1))
  table <- summary(fit)$nonmem
  at <- match(names(coef(fit)), names(line_estimates))
  expect_equal(table$nonmem.estimate, unname(line_estimates[at]))
  expect_equal(table$nonmem.std.error, line_errors[at])
  expect_equal(table$estimate, unname(coef(fit)))
  expect_equal(table$std.error, unname(se(fit, "observed")))
  expect_match(printed(summary(fit)), "Beside NONMEM.*Gap in SEs.*Ratio")
  given <- quietly(as_latentfim(line_run(stream = sub(" MATRIX=R", "", line_stream))))
  expect_equal(summary(given)$nonmem$std.error, unname(se(given, "sandwich")))
  expect_match(printed(summary(given)), "at NONMEM's estimates")
  expect_null(summary(quietly(as_latentfim(line_run(NULL))))$nonmem)
})

test_that("Laplace's method follows the stream's INTERACTION", {
  stream <- sub("EPS(1)", "EXP(ETA(1)) * EPS(1)", line_stream, fixed = TRUE)
  for (option in c("", "INTER")) {
    run <- line_run(NULL, sub("METHOD=1", paste("METHOD=1 LAP", option), stream))
    fit <- quietly(as_latentfim(run))
    expect_identical(
      nonmem_objective(fit, "laplace"),
      nonmem_objective(fit, "laplace", nzchar(option))
    )
  }
})

test_that("the search stays at a lower mode where NONMEM did", {
  # With ETA(1) near -3, the square gives the same line at a greater cost in the prior.
  code <- "IPRED = THETA(1) + (ETA(1) + 1.5)**2 - 2.25 + THETA(2) * TIME"
  results <- line_results()
  results$phi$`ETA(1)` <- c(-3, 0.1, 0.1, 0.1, 0.1)
  run <- line_run(results, replace(line_stream, 5, code))
  fit <- quietly(as_latentfim(run))
  mean <- function(eta) 1.4 + (eta + 1.5)^2 - 2.25 + 0.7 * 0:2
  joint <- function(eta) sum((line_rows$DV[1:3] - mean(eta))^2) / 0.2 + eta^2 / 0.8
  objective <- function(range) {
    mode <- optimize(joint, range, tol = 1e-10)$minimum
    joint(mode) + log(1 + 0.8 * 3 * 4 * (mode + 1.5)^2 / 0.2)
  }
  loss <- objective(c(-5, -2)) - objective(c(-1, 2))
  highest <- nonmem_objective(replace(fit, "run", list(NULL)), "foce")
  expect_equal(nonmem_objective(fit, "foce") - highest, loss, tolerance = 1e-5)
  expect_match(quietly(printed(run)), paste0("higher mode for ID 4, .* by ", signif(loss, 3)))
})

test_that("a run with occasions is compared from the modes in its .phi file", {
  occasions <- c(
    "$ABBR REPLACE ETA(TIME)=ETA(2,3)",
    "$OMEGA BLOCK(1) 1E-9 FIX",
    "$OMEGA BLOCK(1) SAME"
  )
  stream <- append(sub("+ EPS", "+ ETA(TIME) + EPS", line_stream, fixed = TRUE), occasions, 8)
  run <- line_run()
  run$model <- suppressMessages(line_run(NULL, stream))$model
  expect_match(printed(run), "a gap of 0.000", fixed = TRUE)
})
