model <- line_model(covariates = list(a = ~sex))
results <- function(data, fitted = model) {
  unclass(fit_seeded(fitted, data))[c("coefficients", "information")]
}

test_that("row order, identifiers and the kind of table change nothing", {
  wanted <- results(theoph, pk_model())
  number <- as.integer(as.character(theoph$id))
  identifiers <- list(
    number,
    paste0("s\u00e9 ", 20 - number),
    factor(number, 30:0),
    9e15 + number,
    number / 10
  )
  for (id in identifiers) {
    expect_identical(results(replace(theoph, "id", list(id)), pk_model()), wanted)
  }
  expect_identical(results(theoph[withr::with_seed(1, sample(132)), ], pk_model()), wanted)
  expect_identical(results(nlme::groupedData(conc ~ time | id, theoph), pk_model()), wanted)
  skip_if_not_installed("tibble")
  expect_identical(results(tibble::as_tibble(theoph), pk_model()), wanted)
  skip_if_not_installed("data.table")
  expect_identical(results(data.table::as.data.table(theoph), pk_model()), wanted)
})

test_that("each subject's results carry its own identifier", {
  data <- transform(orthodont, id = 9e15 + match(id, unique(id)))
  fit <- fit_seeded(line_model(), data[108:1, ])
  expect_identical(rownames(score_matrix(fit))[1:2], c("9000000000000001", "9000000000000002"))
  expect_equal(cor(ranef(fit)$a, c(tapply(data$y, rep(1:27, each = 4), mean))), 1)
})

test_that("integers, flags, durations and numbers as text are numbers", {
  wanted <- results(orthodont)
  for (age in list(
    as.integer(orthodont$age),
    as.difftime(orthodont$age, units = "days"),
    paste0(" ", orthodont$age)
  )) {
    expect_identical(results(replace(orthodont, "age", list(age))), wanted)
  }
  labelled <- transform(orthodont, age = factor(age))
  expect_warning(found <- results(labelled), class = "latentfim_warning_factor")
  expect_identical(found, wanted)
  weighted <- line_model(covariates = list(a = ~wt))
  data <- transform(orthodont, wt = match(id, unique(id)) + 0.5)
  expect_identical(
    results(transform(data, wt = as.character(wt)), weighted),
    results(data, weighted)
  )
  expect_identical(
    results(transform(orthodont, sex = factor(sex, c("None", "Male", "Other", "Female")))),
    wanted
  )
})

test_that("a binary response may be a flag or a two-level factor", {
  binary <- mixed_model(y ~ dbinom(1, plogis(a + b * age)), c(a = 0, b = 0), random = "a")
  is_large <- orthodont$y %% 2 < 0.75 + (orthodont$sex == "Male")
  wanted <- results(transform(orthodont, y = as.integer(is_large)), binary)
  for (y in list(is_large, factor(is_large, labels = c("small", "large")), factor(is_large + 1))) {
    expect_identical(results(replace(orthodont, "y", list(y)), binary), wanted)
  }
  expect_refusal(
    results(transform(orthodont, y = is_large + 1), binary),
    "response",
    "0 or 1.*rows 1 \\(subject M01\\)"
  )
})

test_that("missing responses are left out and counted, as are subjects with none", {
  gone <- c(1:4, 7)
  data <- orthodont
  data$y <- replace(as.character(data$y), gone, c(".", NA, "", "NA", "."))
  data$age[7] <- NA
  expect_message(
    fit <- fit_seeded(model, data),
    "5 rows with a missing response and 1 subject",
    class = "latentfim_message"
  )
  expect_identical(coef(fit), results(orthodont[-gone, ])$coefficients)
  expect_identical(nobs(fit), 103L)
  expect_named(residuals(fit), rownames(orthodont)[-gone])
  expect_output(print(summary(fit)), "5 rows with a missing")
})

test_that("faults in the data name the column and the subject", {
  with_value <- function(column, value) `[<-`(orthodont, 6, column, value)
  place <- "row 6 \\(subject M02\\)"
  expect_refusal(
    results(with_value("age", NA)),
    "missing_value",
    paste("`age` is missing in", place)
  )
  expect_refusal(
    results(with_value("age", Inf)),
    "infinite_value",
    paste("`age` is infinite in", place)
  )
  expect_refusal(
    results(with_value("y", -Inf)),
    "infinite_value",
    paste("`y` is infinite in", place)
  )
  expect_refusal(
    results(with_value("sex", NA)),
    "missing_value",
    paste("`sex` is missing in", place)
  )
  expect_refusal(results(with_value("id", NA)), "missing_value", "`id`.*row 6")
  for (text in c("BLQ", "<0.5")) {
    expect_refusal(
      results(with_value("y", text)),
      "text",
      paste0(text, ".*", place, ".*`censored`")
    )
  }
  expect_refusal(results(transform(orthodont, age = Sys.Date() + age)), "data", "Date")
  expect_refusal(results(orthodont[0, ]), "data", "no rows")
  expect_refusal(results(transform(orthodont, y = NA)), "data", "no observation")
  expect_refusal(
    results(transform(orthodont, cens = 2), line_model(censored = "cens")),
    "censoring",
    "`cens` must be 0"
  )
  expect_refusal(
    results(transform(orthodont, y = y - 20), update(model, log(y) ~ .)),
    "response",
    "`log\\(y\\)` is not a number"
  )
})

test_that("collinear covariates are named", {
  data <- transform(orthodont, kg = match(id, unique(id)), one = 1)
  data$lb <- 2.2 * data$kg + 3
  expect_refusal(
    results(data, line_model(covariates = list(a = ~ kg + sex + lb))),
    "collinear",
    "`lb` follows from `kg`"
  )
  expect_refusal(
    results(data, line_model(covariates = list(b = ~one))),
    "collinear",
    "`b`.*`one` is the same"
  )
  expect_refusal(results(data[1:8, ]), "covariate", "`sex` has only one value")
})

test_that("clashing, missing and unusual names are reported as written", {
  expect_message(hidden <- results(transform(orthodont, b = 1)), "`b` is both a parameter")
  expect_identical(hidden, results(orthodont))
  expect_refusal(
    results(transform(theoph, Time = time, time = NULL), pk_model()),
    "missing_column",
    "no column `time`.*`Time`"
  )
  expect_refusal(
    results(orthodont, mixed_model(y ~ a * t, c(a = 1))),
    "missing_column",
    "no column `t`"
  )
  odd <- "gro\u00dfe {x} 100%s"
  data <- setNames(orthodont, c("id", odd, "sex", "y"))
  formula <- eval(bquote(y ~ `k %d` + b * .(as.name(odd))))
  named <- mixed_model(formula, c(`k %d` = 15, b = 1), random = "k %d")
  expect_output(print(summary(fit_seeded(named, data))), "omega2.k %d", fixed = TRUE)
  data[2, odd] <- NA
  expect_error(fit_seeded(named, data), odd, fixed = TRUE)
})

test_that("random small data sets end in a classed error, or in a fit that warns of any NA", {
  withr::local_seed(1)
  models <- list(
    line_model(),
    line_model(random = list(c("a", "b")), error = "combined"),
    line_model(random = NULL),
    mixed_model(y ~ a * exp(b * age), c(a = 1, b = 0.1), c(a = "log"), error = "proportional"),
    mixed_model(y ~ dpois(exp(a + b * age)), c(a = 0, b = 0), random = "a"),
    mixed_model(I(y > 1) ~ dbinom(1, plogis(a + b * age)), c(a = 0, b = 0), random = "a"),
    mixed_model(y ~ dgamma(k, a), c(a = 1, k = 1), "log", random = "a"),
    mixture_model("gaussian", 2),
    mixture_model("poisson", 3)
  )
  fitted <- 0
  for (case in 1:180) {
    size <- sample(c(1:6, 12, 30), 1)
    y <- sample(
      list(
        rpois(size, 2),
        rnorm(size),
        rexp(size) * 10^sample(-8:8, 1),
        rep(2, size),
        rbinom(size, 1, 0.5)
      ),
      1
    )[[1]]
    data <- data.frame(id = sample(sample(6, 1), size, TRUE), age = sample(0:3, size, TRUE), y)
    model <- models[[case %% length(models) + 1]]
    fit <- tryCatch(
      with_warnings(
        if (is.null(model$components)) {
          fit_seeded(model, data, seed = case)
        } else {
          fit_mixture(model, y)
        }
      ),
      latentfim_error = identity
    )
    if (inherits(fit, "error")) {
      expect_false(
        grepl("internal check", conditionMessage(fit)),
        label = paste(case, conditionMessage(fit))
      )
      next
    }
    fitted <- fitted + 1
    expect_true(all(is.finite(c(coef(fit), logLik(fit)))), label = case)
    expect_output(print(summary(fit)), "Estimate")
    for (type in c("score", "observed", "centered", "sandwich")) {
      covariance <- with_warnings(vcov(fit, type = type))
      expect_true(
        all(is.finite(covariance)) || length(warned(covariance)) > 0,
        label = paste(case, type)
      )
    }
  }
  expect_gt(fitted, 90)
})
