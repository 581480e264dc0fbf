# Precise data tie the coefficients of a polynomial closely together, so that Louis' formula would
# cancel three digits or more in any of them that has a weak random effect, or none.
cubic <- quote(a + b * TIME + c2 * TIME^2 + c3 * TIME^3)
cubic_start <- c(a = 1, b = 1, c2 = 1, c3 = 1)
cubic_variances <- c(omega2.a = 1, omega2.b = 1, omega2.c2 = 1, omega2.c3 = 1)
cubic_design <- repeated(data.frame(TIME = seq(0, 1, length.out = 12)), 40)
cubic_design$z <- cos(cubic_design$id)
y_on <- function(right) stats::as.formula(call("~", quote(y), right))

# To within four times the error that sampling aims for.
expect_sampled_as <- function(found, wanted) {
  testthat::expect_identical(unique(found$diagnosis$rules), "importance sampling")
  for (type in c("observed", "score")) {
    expect_same_information(fim(found, type), fim(wanted, type), 2 * 4 * 0.004)
  }
}

# Written as a mean, a linear model is integrated exactly; written with `dnorm()`, it is sampled.
expect_sampled_exactly <- function(mean, start, variances, ...) {
  theta <- c(cubic_start, start, cubic_variances, variances)
  exact <- mixed_model(y_on(mean), c(cubic_start, start), ..., fixed = c(sigma2 = 1e-4))
  sampled <- mixed_model(y_on(call("dnorm", mean, 0.01)), c(cubic_start, start), ...)
  data <- simulated(exact, cubic_design, theta)
  fits <- lapply(list(sampled, exact), mixed_fit_at, data, "id", theta)
  expect_sampled_as(fits[[1]], fits[[2]])
}

test_that("weak effects that the others can make up for have the exact information", {
  expect_sampled_exactly(bquote(.(cubic) + c4 * TIME^4), c(c4 = 1), c(omega2.c4 = 0.02))
  expect_sampled_exactly(
    bquote(.(cubic) + c4 * TIME^4 + s * sqrt(TIME)),
    c(c4 = 1, s = 1),
    c(omega2.c4 = 0.02, omega2.s = 1e-4, cov.c4.s = 5e-4),
    random = list("a", "b", "c2", "c3", c("c4", "s"))
  )
  expect_sampled_exactly(
    bquote(.(cubic) + c4 * TIME^4),
    c(c4 = 1),
    c(omega2.c4 = 0.1, cov.c2.c3 = 0.5, cov.c2.c4 = 0.15, cov.c3.c4 = 0.3),
    random = list("a", "b", c("c2", "c3", "c4"))
  )
})

test_that("a coefficient that only offsets a partially non-centred one has the right derivatives", {
  expect_sampled_exactly(
    bquote(.(cubic) + c4 * TIME^4 + Q * exp(k * z) * TIME^5),
    c(c4 = 1, Q = 1, k = 0.5),
    c(omega2.c4 = 1),
    transform = c(Q = "log"),
    random = c(names(cubic_start), "c4")
  )
})

test_that("a weak effect in differential equations gives what its closed form does", {
  start <- c(cubic_start, k = 1)
  equations <- bquote({
    x(0) <- 1
    d / dt(x) <- -k * x^2
    .(cubic) + 10 * x
  })
  models <- lapply(c(equations, bquote(.(cubic) + 10 / (1 + k * TIME))), function(right) {
    mixed_model(y_on(right), start, c(k = "log"))
  })
  theta <- c(start, cubic_variances, omega2.k = 5e-4, sigma2 = 1e-4)
  fits <- lapply(models, mixed_fit_at, simulated(models[[2]], cubic_design, theta), "id", theta)
  expect_sampled_as(fits[[1]], fits[[2]])
})

test_that("an assay with five effects, two of which vanish, is fitted accurately", {
  model <- mixed_model(
    density ~ A + (B - A) / (1 + exp((m - log(conc)) / s))^g,
    c(A = 0, B = 2, m = 1, s = 1, g = 1),
    c(B = "log", s = "log", g = "log")
  )
  assay <- transform(as.data.frame(DNase), id = Run)
  fit <- suppressWarnings(fit_seeded(model, assay))
  expect_setequal(fit$flags$boundary, c("omega2.m", "omega2.g"))
  expect_lt(fit$diagnosis$standard_error_error, 0.004)
  # Without those two a grid does it.
  smaller <- fit_seeded(update(model, random = c("A", "B", "s")), assay, precision = 1e-4)
  expect_same_maximum(fit, smaller)
  expect_within(se(fit)[names(coef(smaller))], se(smaller), 4 * 0.004)
})
