# Factors, missing values, counts and offsets.

values_of <- function(expr, data) {
  model_values(mixed_model(eval(call("~", quote(y), expr)), c(a = 2)), data)
}

test_that("factors mean what they do in R", {
  data <- data.frame(
    dose = factor(c(10, 40, 20, 10), c(40, 5, 10, 20)),
    grade = ordered(c("low", "high", "mid", "mid"), c("low", "mid", "high")),
    before = ordered(c("mid", "low", "mid", "high"), c("low", "mid", "high")),
    stage = ordered(c(3, 1, 2, 2), 3:1),
    code = factor(c("01", "1", "2", "1")),
    text = c("b", "a", "c", "a"),
    x = c(10, 1, 20, 7)
  )
  forms <- alist(
    a * as.numeric(dose) + as.integer(grade) + as.double(x),
    a * as.numeric(as.character(dose)) + (as.character(grade) == "mid"),
    a * (dose == 10) + (20 != dose) + (dose %in% c(5, 40)) + (dose == x) + (code == 1),
    a * (grade > "low") + ("mid" >= grade) + (grade < before) + (grade == before),
    a * (stage < 2) + (text < "b"),
    a * as.numeric(factor(text)) + as.numeric(factor(dose)) + as.integer(as.factor(dose))
  )
  for (form in forms) {
    expect_equal(values_of(form, data), eval(form, c(data, a = 2)), label = deparse1(form))
  }
  expect_refusal(values_of(quote(a * grade), data), "factor", "`grade` is a factor")
  expect_refusal(values_of(quote(a * (grade > "top")), data), "factor", "`grade`")
  expect_refusal(values_of(quote(a * (grade > 1)), data), "factor", "`grade`")
  expect_refusal(values_of(quote(a * (code > "1")), data), "factor", "ordered")
  expect_refusal(values_of(quote(a * factor(x)), data), "formula", "covariates")
  expect_warning(values_of(quote(a * dose), data), "labels", class = "latentfim_warning_factor")
})

test_that("a factor keeps its fitted codes in new data", {
  data <- transform(orthodont, visit = factor(age))
  model <- mixed_model(y ~ a + b * as.numeric(visit), c(a = 20, b = 1), random = "a")
  fit <- fit_seeded(model, data)
  reference <- lm(y ~ as.numeric(visit), data)
  expect_equal(unname(coef(fit)[1:2]), unname(coef(reference)), tolerance = 1e-4)
  at <- function(visit) unname(predict(fit, data.frame(visit), level = "population"))
  for (visit in list(factor(c(14, 10)), factor(c(14, 10), c(14, 10)), c("14", "10"), c(14, 10))) {
    expect_equal(at(visit), unname(fitted(reference)[c(4, 2)]), tolerance = 1e-4)
  }
  expect_refusal(at(factor(9)), "factor", "level \"9\"")
  expect_refusal(
    predict(fit_seeded(model, transform(data, visit = age)), data),
    "factor",
    "was not one"
  )
})

test_that("a column that the fit used is not replaced by a constant", {
  age <- 3
  fit <- fit_seeded(mixed_model(y ~ a + b * age, c(a = 15, b = 1), random = "a"), orthodont)
  expect_refusal(predict(fit, data.frame(id = "M01")), "missing_column", "`age`")
})

test_that("a guarded column may have missing values", {
  data <- data.frame(
    id = c(1, 1, 2, 2),
    wt = c(60, NA, NA, NA),
    x = c(NaN, Inf, NA, 2),
    sex = factor(c("M", NA, "F", "M"))
  )
  forms <- alist(
    a * ifelse(is.na(wt), 70, wt),
    ifelse(is.na(a * wt), 1, a * wt),
    a * is.nan(x) + is.infinite(x) + ifelse(is.finite(x), x, 5),
    a * pmax(wt, x > 3, 1, na.rm = TRUE),
    a * ifelse(is.na(sex), 0.5, sex == "M") + (sex %in% "F")
  )
  for (form in forms) {
    expect_equal(values_of(form, data), eval(form, c(data, a = 2)), label = deparse1(form))
  }
  # Where the guard does not cover it, the value stays missing.
  expect_identical(is.na(values_of(quote(a * wt + is.na(wt)), data)), is.na(data$wt))
  expect_refusal(values_of(quote(a * wt + is.na(x)), data), "missing_value", "`wt`")
})

expect_glm <- function(fit, reference) {
  testthat::expect_equal(unname(coef(fit)), unname(coef(reference)), tolerance = 1e-4)
  testthat::expect_equal(c(logLik(fit)), c(logLik(reference)), tolerance = 1e-6)
  expect_within(se(fit), sqrt(diag(vcov(reference))), 1e-3)
}

test_that("cbind() gives successes and failures", {
  data <- with(esoph, data.frame(s = ncases, f = ncontrols, x = as.numeric(alcgp)))
  data <- transform(data, id = seq_along(s), n = s + f)
  reference <- glm(cbind(s, f) ~ x, binomial, data)
  fit_of <- function(formula, rows = data) {
    fit_seeded(mixed_model(formula, c(a = 0, b = 0), random = NULL), rows)
  }
  for (formula in c(
    cbind(s, f) ~ dbinom(prob = plogis(a + b * x)),
    cbind(s, f) ~ dbinom(plogis(a + b * x)),
    cbind(s, f) ~ dbinom(n, plogis(a + b * x)),
    cbind(s, n - s) ~ dbinom(prob = plogis(a + b * x))
  )) {
    fit <- fit_of(formula)
    expect_glm(fit, reference)
    expect_equal(fitted(fit), data$n * fitted(reference), tolerance = 1e-4)
  }
  expect_equal(
    predict(fit, data.frame(x = 2, n = 1), level = "population"),
    predict(reference, data.frame(x = 2), type = "response"),
    tolerance = 1e-4
  )
  gaps <- transform(data, f = replace(f, 2, NA), s = replace(s, 30, NA))
  expect_message(partial <- fit_of(cbind(s, f) ~ dbinom(plogis(a + b * x)), gaps), "2 rows")
  expect_glm(partial, glm(cbind(s, f) ~ x, binomial, gaps))
  expect_true(all(simulate(fit, seed = 1)[[1]] <= data$n))
  expect_equal(coef(update(fit, . ~ .)), coef(fit), tolerance = 1e-4)
  expect_refusal(predict(fit, data[c("id", "x")]), "missing_column", "`n`.*trials")
  expect_refusal(fit_of(cbind(s, f) ~ a + b * x), "formula", "dbinom")
  expect_refusal(fit_of(cbind(s, f, n) ~ dbinom(prob = a + b)), "formula", "two counts")
  expect_refusal(fit_of(cbind(s, f - 1) ~ dbinom(plogis(a + b * x))), "response", "failures")
  expect_refusal(fit_of(cbind(s, f / 2) ~ dbinom(plogis(a + b * x))), "response", "failures")
  expect_refusal(fit_of(cbind(s, n) ~ dbinom(n, plogis(a + b * x))), "response", "size `n`")
  expect_refusal(fit_of(s ~ dbinom(n + 0.5, plogis(a + b * x))), "not_finite")
})

test_that("an offset has the effect 1, in the formula and in covariates", {
  data <- with(esoph, data.frame(y = ncases, n = ncases + ncontrols, x = as.numeric(alcgp)))
  data$id <- seq_len(nrow(data))
  reference <- glm(y ~ x + offset(log(n)), poisson, data)
  within <- mixed_model(y ~ dpois(exp(a + b * x + offset(log(n)))), c(a = 0, b = 0), random = NULL)
  expect_glm(fit_seeded(within, data), reference)
  for (terms in c(~ x + offset(log(n)), ~ offset(log(n) - x) + x + stats::offset(x))) {
    model <- mixed_model(y ~ dpois(exp(a)), c(a = 0), random = NULL, covariates = list(a = terms))
    fit <- fit_seeded(model, data)
    expect_glm(fit, reference)
  }
  new <- data.frame(x = 1:2, n = c(1, 500))
  expect_equal(
    predict(fit, new, level = "population"),
    predict(reference, new, type = "response"),
    tolerance = 1e-4
  )
  expect_glm(update(fit, covariates = list(a = ~x)), glm(y ~ x, poisson, data))
  alone <- update(fit, covariates = list(a = ~ offset(log(n))))
  expect_glm(alone, glm(y ~ offset(log(n)), poisson, data))
})
