# The core finds each parameter's random effects and covariates in a graph, and gives its results in
# the user's order and on the user's scales.

growth <- with(orthodont, data.frame(ID = id, AGE = age, FEMALE = +(sex == "Female"), DV = y))

growth_line <- written(
  {
    b <- 0.9
    slope <- 0.6
    a <- 2
    eta ~ 0.02
    e <- 1.5
  },
  {
    y <- level + slope * AGE
    y ~ add(e)
  }
)

test_that("the reader learns each effect's parameter, link and range", {
  read <- function(statement) {
    model <- as_mixed_model(extended(growth_line, before = list(statement)))
    a <- table_rows(model$parameters, model$parameters$name == "a")
    list(model$effects$parameter, a$link, a$link_low, a$link_width, unname(model$transform))
  }
  plain <- rep("identity", 3)
  expect_identical(read(quote(level <- b * FEMALE + eta + a)), list("a", "identity", 0, 1, plain))
  expect_identical(read(quote(level <- exp(b) * exp(a + eta))), list("a", "log", 0, 1, plain))
  expect_identical(
    read(quote(level <- expit(a + eta, 5, 25) * b)),
    list("a", "logit", 5, 20, plain)
  )
  expect_identical(
    read(quote(level <- a * b^FEMALE * exp(eta))),
    list("a", "log", 0, 1, c("log", "identity", "log"))
  )
  for (statement in expression(
    level <- a + b * eta,
    level <- a - eta + b,
    level <- a + eta + b * a
  )) {
    expect_identical(read(statement)[1:2], list(NA_character_, NA_character_))
  }
})

test_that("scores and information are those of the user's parameters, away from the maximum too", {
  # The level is normal, so the likelihood is in closed form whatever the core makes of the model.
  f <- written(
    {
      e <- 1.5
      b <- -1
      slope <- -0.4
      ratio <- 0.9
      a <- 17
      eta ~ 3
    },
    {
      y <- a - b * FEMALE + eta + exp(slope) * ratio^FEMALE * AGE
      y ~ add(e)
    }
  )
  theta <- c(b = 1, slope = -0.4, ratio = 0.9, a = 17, omega2.eta = 3, e = 1.5)
  log_likelihoods <- function(theta) {
    p <- as.list(theta)
    errors <- with(growth, DV - p$a + p$b * FEMALE - exp(p$slope) * p$ratio^FEMALE * AGE)
    covariance <- diag(p$e^2, 4) + p$omega2.eta
    density <- function(r) -(sum(r * solve(covariance, r)) + log(det(2 * pi * covariance))) / 2
    vapply(split(errors, growth$ID), density, 0)
  }
  scores <- function(theta) {
    step <- function(k) replace(0 * theta, k, 1e-5)
    slope <- \(k) (log_likelihoods(theta + step(k)) - log_likelihoods(theta - step(k))) / 2e-5
    vapply(names(theta), slope, numeric(27))
  }
  at <- function(type) fim(as_mixed_model(f), data = growth, theta = theta, type = type)
  expect_equal(at("score"), crossprod(scores(theta)), tolerance = 1e-6)
  total <- function(theta) -sum(log_likelihoods(theta))
  hessian <- stats::optimHess(theta, total, control = list(ndeps = rep(1e-4, 6)))
  expect_equal(at("observed"), hessian, tolerance = 1e-5)
})

test_that("a coefficient that has left the graph may differ between classes", {
  model <- as_mixed_model(extended(growth_line, before = alist(level <- a + eta + b * FEMALE)))
  model <- update(model, classes = latent_classes(2, c("e", "b")))
  native <- mixed_model(
    DV ~ a + slope * AGE,
    c(slope = 0.6, a = 2),
    random = "a",
    covariates = list(a = ~FEMALE),
    classes = latent_classes(2, c("sigma2", "a.FEMALE"))
  )
  theta <- c(
    b.1 = -1,
    b.2 = -3,
    slope = 0.6,
    a = 17,
    omega2.eta = 3,
    e.1 = 1,
    e.2 = 2,
    alpha1 = 0.7
  )
  powers <- c(1, 1, 1, 1, 1, 2, 2, 1)
  names <- c("a.FEMALE.1", "a.FEMALE.2", "slope", "a", "omega2.a", "sigma2.1", "sigma2.2", "alpha1")
  wanted <- fim(native, data = growth, group = "ID", theta = stats::setNames(theta^powers, names))
  expect_equal(
    fim(model, data = growth, theta = theta),
    wanted[names, names] * tcrossprod(powers * theta^(powers - 1)),
    ignore_attr = TRUE
  )
})
