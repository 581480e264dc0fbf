wanted <- numbers_of(fit_seeded(line_model(), orthodont))
extra <- transform(orthodont[c(1, 50), ], y = 0, age = NA)

test_that("EVID and MDV count in a formula or function that has no doses", {
  by_function <- mixed_model(
    function(psi, id, xidep) psi[id, 1] + psi[id, 2] * xidep[, 1],
    c(a = 15, b = 1),
    random = "a",
    predictors = "age",
    response = "y"
  )
  marks <- list(EVID = c(1, 2), evid = c(101, 4), MDV = c(1, 1), Mdv = c("1", "1"))
  for (name in names(marks)) {
    data <- rbind(orthodont, extra)
    data[[name]] <- c(0, rep(NA, 107), marks[[name]])
    for (model in list(by_function, line_model())) {
      expect_message(fit <- fit_seeded(model, data), "2 rows that `EVID` or `MDV` marks")
      expect_equal(numbers_of(fit), wanted, tolerance = 1e-6)
    }
    expect_identical(unname(which(is.na(predict(fit, data)))), 109:110)
    draws <- simulate(line_model(), data = data, group = "id", theta = coef(fit))
    expect_identical(which(is.na(draws[[1]])), 109:110)
  }
  expect_refusal(fit_seeded(line_model(), cbind(orthodont, MDV = 2)), "dosing", "`MDV`")
  expect_refusal(fit_seeded(line_model(), cbind(orthodont, EVID = 1)), "data", "`EVID`")
})

test_that("a column whose usual meaning the model ignores is mentioned, once", {
  mentioned <- function(..., model = line_model()) {
    fit <- with_warnings(fit_seeded(model, transform(orthodont, ...)))
    expect_silent(fitted(fit))
    warned(fit)$unused_column$message
  }
  expect_match(mentioned(cens = c(0, 1)), "`cens` marks censoring in rows 2.*censored = \"cens\"")
  expect_match(mentioned(DVID = 1:2), "`DVID` marks several endpoints")
  expect_match(mentioned(AMT = c(5, 0), y = y * 0:1), "`AMT` gives a dose")
  expect_match(mentioned(CENS = 0:1, blq = 0, model = line_model(censored = "blq")), "`CENS`")
  expect_null(mentioned(CENS = 0, DVID = 1, AMT = 5))
  expect_null(mentioned(CENS = c(0, 0, 0, 1), model = line_model(censored = "CENS")))
})

test_that("rows of a data frame that are flagged with C are left out, doses too", {
  data <- rbind(cbind(C = ".", orthodont), cbind(C = "C", transform(extra, id = c(NA, "x"))))
  expect_message(fit <- fit_seeded(line_model(), data), "Left out: 2 rows flagged with C.\n")
  expect_identical(numbers_of(fit), wanted)
  doses <- data.frame(id = 1, C = c("", "C", ""), TIME = c("0", "?", "2"), AMT = c(100, 50, 0))
  expect_equal(model_values(bolus_model(), doses), bolus_curve(100, 2))
  expect_identical(nobs(fit_seeded(line_model(), cbind(orthodont, C = c("A", "B", "C")))), 108L)
  numbered <- transform(orthodont, id = replace(match(id, unique(id)), 2, "C1"))
  expect_warning(fit_seeded(line_model(), numbered), class = "latentfim_warning_flagged")
})

test_that("is.na() decides what is missing, in every kind of column", {
  skip_if_not_installed("haven")
  coded <- function(values, rows) {
    haven::labelled_spss(replace(values, rows, -99), na_range = c(-Inf, -1))
  }
  data <- transform(orthodont, n = match(id, unique(id)) + 0)
  with_coded <- function(name, rows) replace(data, name, list(coded(data[[name]], rows)))
  for (model in list(line_model(), update(line_model(), I(y^2) ~ .))) {
    expect_identical(
      numbers_of(suppressMessages(fit_seeded(model, with_coded("y", 1:2)))),
      numbers_of(fit_seeded(model, data[-(1:2), ]))
    )
  }
  expect_refusal(fit_seeded(line_model(), with_coded("age", 3)), "missing_value", "`age`.*row 3")
  expect_refusal(fit_mixed(line_model(), with_coded("n", 3), "n"), "missing_value", "`n`.*row 3")
  by_n <- line_model(covariates = list(a = ~n))
  expect_refusal(fit_seeded(by_n, with_coded("n", 1:4)), "missing_value", "`n`.*rows 1")
  doses <- data.frame(id = 1, TIME = 0:1, AMT = coded(c(100, 0), 2))
  expect_equal(model_values(bolus_model(), doses), bolus_curve(100, 1))
  mixture <- function(y) coef(suppressMessages(fit_mixture(mixture_model("gaussian", 1), y)))
  expect_equal(mixture(coded(faithful$waiting, 1)), mixture(faithful$waiting[-1]))
})

test_that("a class's own is.na() is asked, and a category may be called NA", {
  registerS3method("is.na", "negative_is_missing", function(x) unclass(x) < 0)
  data <- rbind(orthodont, transform(extra, y = -1))
  class(data$y) <- "negative_is_missing"
  expect_identical(numbers_of(suppressMessages(fit_seeded(line_model(), data))), wanted)
  by_region <- line_model(covariates = list(a = ~region))
  regions <- transform(orthodont, region = ifelse(sex == "Male", "EU", "NA"))
  expect_true("a.regionNA" %in% names(coef(fit_seeded(by_region, regions))))
  regions$region <- factor(replace(regions$region, 1:4, "#N/A"))
  expect_refusal(fit_seeded(by_region, regions), "missing_value", "`region`")
})

test_that("a fit saved by the release keeps the rows that it was made from", {
  fit <- readRDS(test_path("fixtures", "format-1.rds"))$fits
  fit <- Filter(
    function(x) inherits(x, "latentfim_mixed_fit") && !has_dosing(check_model(x$model)),
    fit
  )[[1]]
  before <- residuals(fit)
  fit$data$MDV <- seq_len(nrow(fit$data)) %% 2
  expect_identical(residuals(fit), before)
})
