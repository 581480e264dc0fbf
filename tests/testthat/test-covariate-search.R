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
  rest <- exact$scores %*% c(-solve(exact$observed[-5, -5], exact$observed[-5, 5]), 1)
  own <- found$statistic[found$parameter == "b" & found$covariate == "meal"]
  expect_equal(own, sum(rest)^2 / sum(rest^2), tolerance = 1e-3)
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
  expect_same_maximum(selected, fit_seeded(true, rows))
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
