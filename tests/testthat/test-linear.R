test_that("an unbalanced linear model agrees with lmer() and is exact", {
  skip_if_not_installed("lme4")
  data <- with(lme4::sleepstudy, data.frame(id = Subject, age = Days, y = Reaction))[
    -c(3:9, 40, 41, 77),
  ]
  peer <- lme4::lmer(
    y ~ age + (age | id),
    data,
    REML = FALSE,
    control = lme4::lmerControl("bobyqa")
  )
  fit <- fit_seeded(line_model(random = list(c("a", "b"))), data)
  expect_equal(c(logLik(fit)), c(logLik(peer)), tolerance = 1e-9)
  expect_within(
    coef(fit),
    c(lme4::fixef(peer), lme4::VarCorr(peer)$id[c(1, 4, 2)], sigma(peer)^2),
    1e-3
  )
  modes <- lme4::ranef(peer)$id
  expect_equal(as.matrix(ranef(fit)), as.matrix(modes), tolerance = 1e-4, ignore_attr = TRUE)
  expect_within(attr(ranef(fit), "sd"), t(sqrt(apply(attr(modes, "postVar"), 3, diag))), 1e-4)
  expect_equal(fitted(fit), fitted(peer), tolerance = 1e-5)
  expect_equal(c(VarCorr(fit)), c(lme4::VarCorr(peer)$id), tolerance = 1e-4, ignore_attr = TRUE)
  expect_output(print(summary(fit)), "closed\\s+form")
})

test_that("linearity in the random effects alone is enough, at any values", {
  skip_if_not_installed("numDeriv")
  data <- with(Orange, data.frame(id = Tree, age, y = circumference))
  model <- mixed_model(
    y ~ a / (1 + exp((m - age) / s)),
    c(a = 150, m = 600, s = 300),
    c(s = "log"),
    random = "a"
  )
  theta <- c(a = 180, m = 700, s = 330, omega2.a = 800, sigma2 = 70)
  exact <- reference_information(
    gaussian_likelihood(data, function(subject, theta) {
      shape <- plogis((subject$age - theta[["m"]]) / theta[["s"]])
      list(
        mean = theta[["a"]] * shape,
        covariance = theta[["omega2.a"]] * tcrossprod(shape) + diag(theta[["sigma2"]], 7)
      )
    }),
    theta
  )
  expect_same_information(fim(model, data, "id", theta), exact$score, 1e-6)
  expect_same_information(fim(model, data, "id", theta, type = "observed"), exact$observed, 1e-6)
  expect_same_information(
    fim(model, data, "id", theta, "centered", TRUE),
    cov(exact$scores) * 4 / 5,
    1e-6
  )
})

test_that("six correlated random effects agree with the closed form, by either route", {
  names <- paste0("b", 1:6)
  x <- withr::with_seed(1, cbind(1, matrix(rnorm(5 * 80 * 14), ncol = 5)))
  design <- data.frame(id = rep(1:80, each = 14), x = x)
  mean <- str2lang(paste0(names, " * x.", 1:6, collapse = " + "))
  start <- setNames(rep(1, 6), names)
  model <- mixed_model(eval(bquote(y ~ .(mean))), start, random = list(names))
  pairs <- combn(names, 2)
  covariances <- paste("cov", pairs[1, ], pairs[2, ], sep = ".")
  theta <- c(
    start,
    setNames(rep(1, 6), paste0("omega2.", names)),
    setNames(rep(0.4, 15), covariances),
    sigma2 = 0.5
  )
  data <- simulated(model, design, theta)
  fit <- fit_seeded(model, data)

  # With V a subject's covariance and r its residuals, the score of a parameter of V is
  # (r' V^-1 dV V^-1 r - tr(V^-1 dV)) / 2.
  scores_at <- function(theta) {
    omega <- diag(theta[7:12])
    omega[lower.tri(omega)] <- theta[covariances]
    omega <- omega + t(omega) - diag(diag(omega))
    t(vapply(
      split(seq_len(nrow(x)), design$id),
      function(rows) {
        precision <- solve(x[rows, ] %*% omega %*% t(x[rows, ]) + diag(theta[["sigma2"]], 14))
        pulled <- precision %*% (data$y[rows] - x[rows, ] %*% theta[1:6])
        spread <- tcrossprod(pulled) - precision
        by_omega <- t(x[rows, ]) %*% spread %*% x[rows, ]
        c(
          t(x[rows, ]) %*% pulled,
          diag(by_omega) / 2,
          by_omega[lower.tri(omega)],
          sum(diag(spread)) / 2
        )
      },
      numeric(28)
    ))
  }
  expect_equal(score_matrix(fit), scores_at(coef(fit)), ignore_attr = TRUE, tolerance = 1e-8)
  expect_lt(max(abs(colSums(scores_at(coef(fit))))), 1e-4)
  skip_if_not_installed("numDeriv")
  total <- function(values) colSums(scores_at(setNames(values, names(theta))))
  expect_same_information(
    fim(fit, "observed"),
    -numDeriv::jacobian(total, coef(fit), method.args = list(r = 2)),
    1e-6
  )

  # Written as a distribution it is not known to be linear, and is integrated like any other.
  hidden <- mixed_model(
    eval(bquote(y ~ dnorm(.(mean), sqrt(v)))),
    c(start, v = 1),
    c(v = "log"),
    random = list(names)
  )
  sampled <- fit_seeded(hidden, data)
  expect_output(print(summary(sampled)), "importance\\s+sampling")
  order <- c(1:6, 8:28, 7)
  expect_lt(max(abs(coef(sampled)[order] - coef(fit)) / se(fit)), 0.05)
  expect_lt(abs(c(logLik(sampled)) - c(logLik(fit))), 0.05)
  for (type in c("score", "observed")) {
    expect_within(se(sampled, type)[order], se(fit, type), 0.01)
  }
})

test_that("ten random effects and over sixty parameters fit", {
  names <- paste0("b", 1:10)
  design <- data.frame(
    id = rep(1:150, each = 25),
    x = withr::with_seed(1, matrix(rnorm(37500), ncol = 10))
  )
  start <- setNames(rep(1, 10), names)
  model <- mixed_model(reformulate(paste0(names, " * x.", 1:10), "y"), start, random = list(names))
  parameters <- mixed_parameters(model, list())
  theta <- setNames(
    c(population = 1, variance = 1, covariance = 0.3, residual = 0.5)[parameters$kind],
    parameters$term
  )
  fit <- expect_no_warning(fit_seeded(model, simulated(model, design, theta)))
  expect_length(coef(fit), 66)
  expect_lt(max(abs(coef(fit) - theta) / se(fit)), 4)
})

test_that("the information at a fit's estimates is the fit's, and spares R's random stream", {
  fit <- fit_seeded(pk_model(), theoph)
  set.seed(1)
  before <- .Random.seed
  for (type in c("score", "observed", "centered")) {
    expect_same_information(
      fim(pk_model(), theoph, "id", rev(coef(fit)), type),
      fim(fit, type),
      0.01
    )
  }
  expect_identical(.Random.seed, before)
  expect_identical(
    fim(data = theoph, model = pk_model(), group = "id", theta = coef(fit)),
    fim(pk_model(), theoph, "id", coef(fit))
  )
  expect_refusal(fim(pk_model(), theoph, "id", pk_start), "parameters", "omega2.ka")
  expect_refusal(
    fim(pk_model(), theoph, "id", replace(pk_truth, "sigma2", -1)),
    "parameters",
    "sigma2"
  )
})
