scanned_design <- data.frame(id = rep(1:50, each = 4), age = c(8, 10, 12, 14))
scanned_design <- transform(
  scanned_design,
  wt = sin(id),
  site = factor(id %% 3),
  meal = cos(id * age)
)
scanned_truth <- c(a = 17, b = 0.6, omega2.a = 4, sigma2 = 2)

test_that("the scan's statistic is the score test written by hand", {
  rows <- simulated(line_model(), scanned_design, scanned_truth)
  fit <- fit_seeded(line_model(), rows)
  found <- scan_covariates(fit, ~ wt + site + meal, c("a", "b"))
  expect_named(found, c("parameter", "covariate", "df", "statistic", "p.value"))
  expect_equal(found$df, 1 + (found$covariate == "site"))
  parts <- function(rows, theta) {
    list(
      mean = theta[["a"]] + (theta[["b"]] + theta[["new"]] * rows$meal) * rows$age,
      covariance = theta[["omega2.a"]] + diag(theta[["sigma2"]], 4)
    )
  }
  exact <- reference_information(gaussian_likelihood(rows, parts), c(coef(fit), new = 0))
  means <- c(1, 2, 5)
  variance <- solve(exact$observed[means, means])[[3, 3]]
  own <- found$statistic[found$parameter == "b" & found$covariate == "meal"]
  expect_equal(own, sum(exact$scores[, 5])^2 * variance, tolerance = 1e-3)
})

test_that("the scan holds its level at 50 subjects", {
  chances <- function(seed) {
    rows <- simulated(line_model(), scanned_design, scanned_truth, seed = seed)
    scan_covariates(fit_seeded(line_model(), rows), ~ wt + site + meal)$p.value
  }
  expect_lt(abs(mean(sapply(1:100, chances) < 0.1) - 0.1), 3 * sqrt(0.09 / 300))
})

test_that("selection finds the covariates that matter, by their likelihood ratios", {
  true <- line_model(covariates = list(a = ~site, b = ~meal))
  rows <- simulated(true, scanned_design, c(scanned_truth, a.site1 = 3, a.site2 = 6, b.meal = 0.1))
  base <- fit_seeded(line_model(), rows)
  selected <- select_covariates(base, ~ wt + site + meal, c("a", "b"))
  # These data hardly tell which parameter `meal` acts on, so the higher likelihood must win.
  rivals <- lapply(list(true, line_model(covariates = list(a = ~ site + meal))), fit_seeded, rows)
  expect_same_maximum(selected, rivals[[which.max(sapply(rivals, logLik))]])
  taken <- selected$steps[selected$steps$taken, ]
  gain <- sum(taken$statistic * ifelse(taken$action == "add", 1, -1))
  expect_equal(gain, 2 * c(logLik(selected) - logLik(base)))
  expect_equal(nrow(scan_covariates(selected, ~site, "a")), 0)
  expect_true(is.na(scan_covariates(selected, ~ I(site == 1), "a")$statistic))
  expect_error(scan_covariates(base, ~height), "height", class = "latentfim_error")
})

test_that("a covariate is added without restating the others", {
  centre <- 11
  model <- line_model(covariates = list(a = ~ I(wt - centre), b = ~wt))
  centre <- 99
  added <- update(model, add_covariates = list(a = ~site))
  expect_identical(deparse(added$covariates$a), "~I(wt - centre) + site")
  expect_identical(added$captured$a$centre, 11)
  expect_identical(added$covariates$b, model$covariates$b)
})

test_that("a category of one subject has the power of the likelihood ratio", {
  rows <- simulated(line_model(), scanned_design, scanned_truth)
  rows <- transform(rows, rare = id == 1, y = y + 12 * (id == 1))
  base <- fit_seeded(line_model(), rows)
  # With equal designs, Rao's statistic is n R^2 in the regression of the subjects' means.
  means <- tapply(rows$y, rows$id, mean)
  expect_equal(
    scan_covariates(base, ~rare)$statistic,
    50 * cor(means, 1:50 == 1)^2,
    tolerance = 1e-4
  )
  expect_true("a.rareTRUE" %in% names(coef(quietly(select_covariates(base, ~ wt + rare)))))
})

test_that("the scan does not depend on a covariate's origin", {
  rows <- transform(pk_data(30), wt = sin(id))
  found <- scan_covariates(fit_seeded(pk_model(), rows), ~ wt + I(wt + 1000), "Cl")
  expect_within(found$statistic[[1]], found$statistic[[2]], 1e-4)
})

test_that("a search shows its progress, and stops at its time limit", {
  rows <- simulated(line_model(), scanned_design, scanned_truth)
  base <- fit_seeded(line_model(), transform(rows, y = y + 3 * wt))
  stopped <- with_warnings(select_covariates(base, ~wt, control = saem_control(time_limit = 1e-9)))
  expect_named(warned(stopped), "time_limit")
  expect_identical(coef(stopped), coef(base))
  control <- saem_control(progress = TRUE, time_limit = 1e4)
  # The first candidate takes long enough for the bar to appear.
  pauses <- new.env()
  slowly <- function(x) {
    pauses$done <- pauses$done %||% is.null(Sys.sleep(0.5))
    x
  }
  shown <- capture.output(
    fit <- select_covariates(base, ~ slowly(wt), control = control),
    type = "message"
  )
  expect_match(shown, "Step 1 add.*100%", all = FALSE)
  expect_identical(fit$control, control)
})

test_that("a large effect in which the likelihood curves upwards gets its likelihood ratio", {
  rows <- data.frame(id = 1:30, rare = 1:30 == 1, y = c(8, qnorm(ppoints(29)) / 2))
  fit <- fit_seeded(
    mixed_model(
      y ~ log_density(-log(1 + ((y - a) / 0.2)^2) - log(0.2 * pi)),
      c(a = 0),
      random = NULL
    ),
    rows
  )
  highest <- function(y) {
    optimize(\(a) sum(dcauchy(y, a, 0.2, log = TRUE)), c(-1, 1), maximum = TRUE)$objective
  }
  wanted <- 2 * (highest(rows$y[-1]) + dcauchy(0, 0, 0.2, log = TRUE) - highest(rows$y))
  expect_equal(scan_covariates(fit, ~rare)$statistic, wanted, tolerance = 1e-3)
  expect_equal(
    quietly(select_covariates(fit, ~rare))$steps$statistic[[1]],
    wanted,
    tolerance = 1e-3
  )
})

test_that("an interaction that the model has is no candidate in another order", {
  rows <- simulated(line_model(), scanned_design, scanned_truth)
  fit <- fit_seeded(update(line_model(), covariates = list(a = ~ wt:meal)), rows)
  expect_equal(scan_covariates(fit, ~ meal:wt + site, "a")$covariate, "site")
})
