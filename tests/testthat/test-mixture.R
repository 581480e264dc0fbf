mixture_likelihood <- function(y, family, count) {
  function(theta) {
    weights <- theta[startsWith(names(theta), "alpha")]
    density <- function(k) {
      if (family == "poisson") {
        dpois(y, theta[[k]])
      } else {
        dnorm(y, theta[[k]], sqrt(theta[[count + k]]))
      }
    }
    log(drop(sapply(seq_len(count), density) %*% c(weights, 1 - sum(weights))))
  }
}
poisson_truth <- c(lambda1 = 2, lambda2 = 5, lambda3 = 9, alpha1 = 0.3, alpha2 = 0.5)
counts <- simulate(mixture_model("poisson", 3), seed = 1, n = 3000, theta = poisson_truth)[[1]]
waiting <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)

test_that("the exact formulas agree with differences, at the maximum and away from it", {
  skip_if_not_installed("numDeriv")
  cases <- list(
    list(faithful$waiting, "gaussian", 2),
    list(faithful$eruptions, "gaussian", 3),
    list(counts, "poisson", 3)
  )
  for (case in cases) {
    model <- mixture_model(case[[2]], case[[3]])
    fit <- fit_mixture(model, case[[1]])
    likelihood <- do.call(mixture_likelihood, case)
    expect_reference(fit, likelihood)
    exact <- reference_information(likelihood, coef(fit))
    for (type in c("score", "observed")) {
      # The fit has no numerical error, so all that is allowed for is that of the differences.
      expect_errors_within(fit, sqrt(diag(solve(exact[[type]]))), reference = 1e-4, type)
    }
    theta <- coef(fit) * 0.97
    exact <- reference_information(likelihood, theta)
    expect_same_information(fim(model, case[[1]], theta), exact$score, 1e-3)
    expect_same_information(fim(model, case[[1]], theta, "observed"), exact$observed, 1e-3)
    expect_equal(crossprod(score_matrix(fit)), fim(fit))
  }
})

test_that("neither the seed nor the order changes the result", {
  set.seed(1)
  before <- .Random.seed
  expect_identical(
    fit_mixture(mixture_model("gaussian", 2), rev(faithful$waiting))$information,
    waiting$information
  )
  expect_identical(.Random.seed, before)
  expect_equal(coef(update(waiting, start = c(mu1 = 85, mu2 = 50))), coef(waiting))
  expect_named(coef(waiting), c("mu1", "mu2", "sigma2.1", "sigma2.2", "alpha1"))
})

test_that("the maximum is at least mclust's", {
  skip_if_not_installed("mclust")
  withr::local_package("mclust", quietly = TRUE)
  for (count in 2:5) {
    y <- withr::with_seed(count, rnorm(5000, 3 * sample(count, 5000, TRUE, seq_len(count)), 0.9))
    peer <- withr::with_seed(1, mclust::Mclust(y, count, "V", verbose = FALSE))
    expect_gte(c(logLik(fit_mixture(mixture_model("gaussian", count), y))), peer$loglik - 1e-6)
  }
})

test_that("frequencies are repeated values", {
  frequencies <- table(faithful$waiting)
  fit <- update(waiting, y = c(as.numeric(names(frequencies)), 500), weights = c(frequencies, 0))
  expect_equal(
    fit[c("coefficients", "information", "log_likelihood")],
    waiting[c("coefficients", "information", "log_likelihood")]
  )
  expect_equal(nobs(fit), 272)
  expect_equal(crossprod(score_matrix(fit)), fim(fit))
})

test_that("any parameter can be held", {
  for (held in c(as.list(names(coef(waiting))), list(c("sigma2.1", "sigma2.2")))) {
    fit <- update(waiting, fixed = coef(waiting)[held])
    rest <- setdiff(names(coef(waiting)), held)
    expect_equal(coef(fit), coef(waiting)[rest], tolerance = 1e-6)
    expect_equal(fim(fit, "observed"), fim(waiting, "observed")[rest, rest], tolerance = 1e-5)
  }
})

test_that("one component is the plain distribution, even far in the tails", {
  fit <- fit_mixture(mixture_model("poisson", 1), c(1e6, 1e6 + 4000))
  expect_equal(c(suppressWarnings(vcov(fit, type = "observed"))), (1e6 + 2000) / 2)
  expect_equal(unname(predict(waiting, c(-1e4, 1e4))), diag(2))
})

test_that("posterior probabilities follow Bayes' rule", {
  theta <- coef(waiting)
  y <- c(50, 67, 90)
  first <- theta[["alpha1"]] * dnorm(y, theta[["mu1"]], sqrt(theta[["sigma2.1"]]))
  expect_equal(predict(waiting, y)[, 1], first / predict(waiting, y, "density"))
  expect_equal(predict(waiting, y, "density"), exp(mixture_likelihood(y, "gaussian", 2)(theta)))
  expect_identical(predict(waiting, c(50, NA, 90), "class"), c(1L, NA, 2L))
})

test_that("the by-product of the stochastic approximation converges to the exact matrix", {
  deviation <- function(iterations, type) {
    sqrt(mean(vapply(
      1:6,
      function(seed) {
        control <- saem_control(c(50, iterations), chains = 1, seed = seed)
        fit <- update(waiting, method = "saem", start = c(mu1 = 60, mu2 = 70), control = control)
        expect_equal(coef(fit), coef(waiting), tolerance = 1e-6)
        max(abs(diag(fim(fit, type, "sa")) / diag(fim(waiting, type)) - 1))^2
      },
      numeric(1)
    )))
  }
  for (type in c("score", "observed")) {
    # A hundred times the iterations should give a tenth of the error.
    long <- deviation(20000, type)
    expect_lt(long, deviation(200, type) / 4)
    expect_lt(long, 0.01)
  }
  expect_refusal(fim(waiting, method = "sa"), "argument", "no stochastic")
})

test_that("unsuitable data get clear errors", {
  poisson <- mixture_model("poisson", 2)
  expect_refusal(fit_mixture(poisson, c(1, -2, 3)), "response", "negative in row 2")
  expect_refusal(fit_mixture(poisson, c(1, 2.5, 3)), "response", "fractional in row 2")
  expect_refusal(fit_mixture(poisson, rep(3, 10)), "constant_data")
  expect_refusal(
    fit_mixture(mixture_model("gaussian", 3), c(1, 2, 1)),
    "too_many_components",
    "2 distinct"
  )
  expect_refusal(
    fit_mixture(mixture_model("gaussian", 2), c(1, 1, 1, 9, 9)),
    "collapsed",
    "fewer components"
  )
  expect_refusal(fit_mixture(poisson, 1:3, weights = c(1, -1, 1)), "data", "frequencies")
  expect_refusal(fit_mixture(poisson, c(1, Inf)), "infinite_value")
  expect_refusal(fit_mixture(poisson, c("1", "many")), "text", "many")
  expect_refusal(
    mixture_model("poisson", 3, c(alpha1 = 0.6, alpha2 = 0.5)),
    "parameters",
    "less than 1"
  )
  expect_message(fit_mixture(poisson, c(NA, counts)), "1 row")
})

test_that("a Poisson mean of zero is a boundary, and coinciding components are unidentified", {
  inflated <- with_warnings(fit_mixture(
    mixture_model("poisson", 2),
    0:8,
    weights = c(200, 3, 15, 22, 22, 17, 10, 5, 2)
  ))
  expect_identical(warned(inflated)$boundary$terms, "lambda1")
  held <- update(inflated, fixed = c(lambda1 = 0))
  expect_equal(se(inflated)[-1], se(held), tolerance = 1e-6)
  narrow <- with_warnings(fit_mixture(
    mixture_model("poisson", 2),
    3:7,
    weights = c(10, 30, 40, 30, 10)
  ))
  expect_true("alpha1" %in% warned(narrow)$unidentified$terms)
  expect_equal(c(logLik(narrow)), c(logLik(update(narrow, components = 1))))
})
