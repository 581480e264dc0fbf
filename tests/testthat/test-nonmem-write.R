# A linear model, in which every item has a closed form. Its last eta is an occasion's second copy.
written_stream <- c(
  "$PROBLEM growth",
  "$INPUT ID AGE OCC DIST=DV MDV",
  "$DATA d.csv",
  "$PRED",
  "KAPPA = ETA(4)",
  "IF (OCC.EQ.2) KAPPA = ETA(5)",
  "SLOPE = THETA(2) + ETA(2) + ETA(3)",
  "IPRED = THETA(1) + ETA(1) + KAPPA + SLOPE * AGE",
  "FIRST = ETA(4) * (1 - MDV)",
  "Y = IPRED + EPS(1)",
  "$THETA 24 0.66 (3 FIX)",
  "$OMEGA BLOCK(2) 4 0.2 0.05",
  "$OMEGA 0 FIX",
  "$OMEGA BLOCK(1) 0.3",
  "$OMEGA BLOCK(1) SAME",
  "$SIGMA 1.6",
  "$ESTIMATION METHOD=SAEM",
  "$ESTIMATION METHOD=IMP EONLY=1"
)
# The last individual has the first one's ID, and no second occasion.
written_data <- with(
  nlme::Orthodont[1:106, ],
  data.frame(
    ID = rep(c(1:26, 1), each = 4)[1:106],
    AGE = age - 11,
    OCC = 1 + (age > 11),
    DV = distance,
    MDV = as.double(seq_along(age) == 3)
  )
)

fit_to_write <- function(..., frame = parent.frame()) {
  file <- local_run_files(list(run.mod = c(written_stream, ...)), frame)
  quietly(as_latentfim(read_nonmem(file, data = written_data)))
}

test_that("the files hold the closed forms, and are read back", {
  fit <- fit_to_write(
    "$TABLE ID DIST IPRED SLOPE ETAS(1:LAST) CWRES CPRED CIPREDI CIWRES IWRESI OBJI",
    "FIRST EPRED NPD NPDE FORMAT=,1PE18.11 FILE=../all.csv",
    "$TABLE ID CWRES WRESCHOL NOAPPEND NOHEADER FORMAT=tF14.9 FILE=cholesky",
    "$TABLE ID SLOPE FIRSTONLY NOAPPEND ONEHEADER FILE=first"
  )
  folder <- file.path(withr::local_tempdir(), "new")
  withr::local_seed(1)
  seed <- .Random.seed
  paths <- quietly(write_nonmem(fit, folder))
  expect_identical(.Random.seed, seed)
  expect_setequal(paths, list.files(dirname(folder), recursive = TRUE, full.names = TRUE))
  expect_no_warning(run <- suppressMessages(read_nonmem(file.path(folder, "run.mod"))))
  expect_equal(run$data, written_data)

  results <- run$results
  expect_equal(results$estimates[names(coef(fit))], coef(fit))
  expect_equal(unname(results$estimates[c("THETA3", "OMEGA(3,3)", "OMEGA(5,5)")]), c(3, 0, 0.3))
  terms <- names(coef(fit))
  expect_equal(results$covariance[terms, terms], quietly(vcov(fit)))
  expect_equal(results$errors[terms], sqrt(diag(quietly(vcov(fit)))))
  expect_identical(results$method, "exact")
  expect_equal(results$objective, sum(results$individuals$OBJ))
  expect_identical(nrow(results$tables$first), 27L)

  omega <- diag(c(4, 0.05, 0, 0.3, 0.3))
  omega[1, 2] <- omega[2, 1] <- 0.2
  for (k in c(1, 9, 27)) {
    all <- intersect(4 * k - 3:0, 1:106)
    rows <- all[written_data$MDV[all] == 0]
    design <- with(written_data[all, ], cbind(1, AGE, AGE, OCC == 1, OCC == 2))
    seen <- design[all %in% rows, ]
    typical <- 24 + 0.66 * written_data$AGE[all]
    residuals <- written_data$DV[rows] - typical[all %in% rows]
    variance <- seen %*% omega %*% t(seen) + diag(1.6, length(rows))
    gain <- omega %*% t(seen) %*% solve(variance)
    etas <- c(gain %*% residuals)
    conditional <- (omega - gain %*% seen %*% omega)[upper.tri(omega, diag = TRUE)]
    objective <- log(det(variance)) + sum(residuals * solve(variance, residuals))
    phi <- unlist(results$individuals[k, -(1:2)], use.names = FALSE)
    expect_equal(phi, c(etas, conditional, objective), tolerance = 1e-5)

    parts <- svd(variance)
    padded <- function(values) replace(0 * all, all %in% rows, values)
    weighted <- padded(parts$u %*% (t(parts$u) %*% residuals / sqrt(parts$d)))
    individual <- typical + c(design %*% etas)
    expected <- data.frame(
      DIST = written_data$DV[all],
      IPRED = individual,
      CIPREDI = individual,
      SLOPE = 0.66 + etas[[2]],
      ETA5 = etas[[5]],
      FIRST = padded(etas[[4]]),
      OBJI = objective,
      PRED = typical,
      CPRED = typical,
      RES = padded(residuals),
      IWRESI = padded(residuals / sqrt(1.6)),
      CIWRES = padded((written_data$DV[all] - individual)[all %in% rows] / sqrt(1.6)),
      WRES = weighted,
      CWRES = weighted
    )
    table <- results$tables$all.csv[all, ]
    expect_equal(table[names(expected)], expected, tolerance = 1e-5, ignore_attr = TRUE)
    # Four standard errors of a mean, and of a share, among 1000 simulations.
    deviations <- sqrt(diag(variance))
    expect_lt(max(abs(table$EPRED - typical)), 4 * max(deviations) / sqrt(1000))
    shares <- stats::pnorm(table$NPD) - stats::pnorm(padded(residuals / deviations))
    expect_lt(max(abs(shares)), 4 * 0.5 / sqrt(1000))
  }
  is_seen <- written_data$MDV == 0
  cwres <- unname(residuals(fit, "cwres"))
  expect_equal(results$tables$cholesky$CWRES[is_seen], cwres, tolerance = 1e-5)
  npde <- unname(residuals(fit, "npde", seed = 11456))
  expect_equal(results$tables$all.csv$NPDE[is_seen], npde)
})

test_that("tables of a dosed mixture have every record, even of an individual never observed", {
  stream <- c(
    c("$PROBLEM", "$INPUT ID TIME AMT DV DVID", "$DATA d.csv", "$SUBROUTINES ADVAN1", "$PK"),
    c("BEST = MIXEST", "K = THETA(1) * MIXNUM**2 * EXP(ETA(1))", "$ERROR", "IPRED = F"),
    c("Y = F * (1 + DVID * EPS(1))", "$MIX", "NSPOP = 2", "P(1) = 1 - THETA(2)", "P(2) = THETA(2)"),
    c("$THETA 0.1 (0, 0.4, 1)", "$OMEGA 0.04", "$SIGMA 0.01"),
    "$TABLE ID TIME IPRED K BEST ETA1 NOAPPEND FORMAT=s1PE17.10 FILE=tab"
  )
  lines <- c("1 0 10 . 1", "1 2 0 8 1", "2 0 10 . 1", "3 0 10 . 1", "3 2 0 4.4 1", "3 4 0 2 2")
  file <- local_run_files(list(run.mod = stream, d.csv = lines))
  fit <- quietly(as_latentfim(read_nonmem(file)))
  quietly(write_nonmem(fit, dirname(file)))
  table <- quietly(read_nonmem(file))$results$tables$tab
  expect_identical(table$BEST[-3], c(1, 1, 2, 2, 2))
  expect_identical(table$ETA1 == 0, table$ID == 2)
  expect_equal(table$K, 0.1 * table$BEST^2 * exp(table$ETA1))
  expect_equal(table$IPRED, 10 * exp(-table$K * table$TIME))
})

test_that("each record's prediction is that of its own compartment", {
  stream <- c(
    c("$PROBLEM", "$INPUT ID TIME AMT DV CMT", "$DATA d.csv", "$SUBROUTINES ADVAN2", "$PK"),
    c("KA = 1", "K = THETA(1) * EXP(ETA(1))", "$ERROR", "Y = F + EPS(1)"),
    c("$THETA 0.5", "$OMEGA 0.04", "$SIGMA 1", "$TABLE ID FORMAT=s1PE17.10 FILE=tab")
  )
  lines <- c("1 0 10 . 1", "1 1 0 4 1", "1 2 0 5 2", "2 0 10 . 1", "2 2 0 4 2")
  file <- local_run_files(list(run.mod = stream, d.csv = lines))
  quietly(write_nonmem(as_latentfim(read_nonmem(file)), dirname(file)))
  central <- 20 * (exp(-1) - exp(-2))
  table <- quietly(read_nonmem(file))$results$tables$tab
  expect_equal(table$PRED[c(2, 3, 5)], c(10 * exp(-1), central, central))
})

test_that("under $LEVEL, each individual has its own eta and its group's", {
  stream <- c(
    c("$PROBLEM", "$INPUT SID ID DV", "$DATA d.csv", "$PRED"),
    c("Y = THETA(1) + ETA(1) + ETA(2) + EPS(1)", "$THETA 1", "$OMEGA 1", "$OMEGA 2", "$SIGMA 3"),
    c("$LEVEL SID=(2[1])", "$TABLE ID CIPRED FILE=tab")
  )
  data <- data.frame(SID = rep(c(9, 4), each = 4), ID = rep(1:4, each = 2), DV = c(1:4, 9:6))
  file <- local_run_files(list(run.mod = stream))
  quietly(write_nonmem(as_latentfim(read_nonmem(file, data)), dirname(file)))
  results <- quietly(read_nonmem(file, data))$results
  own <- outer(data$ID, data$ID, "==")
  shared <- 2 * outer(data$SID, data$SID, "==")
  weights <- solve(own + shared + diag(3, 8), data$DV - 1)
  etas <- cbind(own %*% weights, shared %*% weights)
  found <- as.matrix(results$individuals[data$ID, c("ETA(1)", "ETA(2)")])
  expect_equal(found, etas, tolerance = 1e-5, ignore_attr = TRUE)
  expect_equal(results$tables$tab$CIPRED, 1 + rowSums(etas), tolerance = 1e-4)
  expect_equal(sum(results$individuals$OBJ), results$objective)
})

test_that("standard deviations and correlations have the delta method's slopes", {
  estimates <- c(THETA1 = 2, `OMEGA(1,1)` = 4, `OMEGA(2,1)` = 0.6, `OMEGA(2,2)` = 0.25)
  scaled <- function(x) c(0, sqrt(x[[2]]), x[[3]] / sqrt(x[[2]] * x[[4]]), sqrt(x[[4]]))
  found <- as_deviations(estimates)
  expect_equal(unname(found$values), scaled(estimates))
  skip_if_not_installed("numDeriv")
  expect_equal(found$slopes, numDeriv::jacobian(scaled, estimates))
})

test_that("only files that write_nonmem() wrote are replaced unasked", {
  fit <- fit_to_write("$TABLE ID NOAPPEND FILE=tab")
  write <- function(...) quietly(write_nonmem(fit, ...))
  class <- "latentfim_error_file_exists"
  folder <- dirname(fit$run$file)
  stream <- readLines(fit$run$file)
  writeLines("NONMEM's", file.path(folder, "run.ext"))
  expect_error(write(folder), "run.ext", class = class)
  expect_setequal(list.files(folder), c("run.mod", "run.ext"))
  paths <- write(folder, overwrite = TRUE)
  expect_identical(readLines(fit$run$file), stream)
  expect_identical(write(folder), paths)
  Sys.setFileTime(file.path(folder, "tab"), Sys.time() + 60)
  expect_error(write(folder), "\"tab\"", class = class)

  skip_on_os("windows")
  outside <- local_run_files(list(outside = "kept"))
  unlink(file.path(folder, "tab"))
  file.symlink(outside, file.path(folder, "tab"))
  write(folder, overwrite = TRUE)
  expect_identical(readLines(outside), "kept")
})

test_that("what cannot be written is named", {
  folder <- withr::local_tempdir()
  fit <- fit_to_write("$TABLE ID ECWRES NOAPPEND FILE=a", "$TABLE ID NOAP FILE=b BY ID")
  warnings <- capture_warnings(write_nonmem(fit, folder))
  expect_match(warnings, "line 19: .*`ECWRES`", all = FALSE)
  expect_match(warnings, "line 20: .*`BY`", all = FALSE)
  expect_error(quietly(write_nonmem(fit, fit$run$file)), class = "latentfim_error_file")
  expect_error(write_nonmem(fit_to_write("$TABLE ID FILE=run.mod"), folder), "cannot be written")
  expect_error(write_nonmem(fit), class = "latentfim_error_argument")
  expect_error(write_nonmem(fit$run, folder), class = "latentfim_error_argument")
})
