test_that("unknown names and functions are named", {
  expect_refusal(mixed_model(y ~ a * besselJ(x, 1), c(a = 1)), "unknown_function", "besselJ")
  expect_refusal(mixed_model(y ~ max(a, x), c(a = 1)), "unknown_function", "pmax")
  expect_refusal(mixed_model(y ~ a %o% x, c(a = 1)), "unknown_function", "%o%")
  expect_refusal(
    fit_seeded(mixed_model(y ~ a * agee, c(a = 1)), orthodont),
    "missing_column",
    "`agee`.*Did you mean `age`"
  )
  expect_refusal(mixed_model(y ~ a * x, c(a = 1, b = 2)), "formula", "`b`")
})

test_that("malformed models are refused with the reason", {
  start <- c(a = 1)
  expect_refusal(mixed_model(~a, start), "formula", "two-sided")
  expect_refusal(mixed_model(y ~ a, 1), "argument", "start")
  expect_refusal(mixed_model(y ~ a + "x", start), "formula", "number")
  expect_refusal(mixed_model(y ~ exp(a, 2), start), "formula", "number of arguments")
  expect_refusal(mixed_model(y ~ dbinom(prob = a), start), "formula", "size")
  expect_refusal(mixed_model(y ~ dgamma(a, rate = 1, scale = 1), start), "formula", "not both")
  expect_refusal(mixed_model(y ~ dpois(mean = a), start), "formula", "lambda")
  expect_refusal(mixed_model(y ~ dpois(a), start, error = "combined"), "argument", "error")
  expect_refusal(mixed_model(y ~ a, c(a = -1), "log"), "parameters", "above 0")
  expect_refusal(mixed_model(y ~ a, start, "logit"), "parameters", "between 0 and 1")
  expect_refusal(mixed_model(y ~ a, start, "sqrt"), "argument", "sqrt")
  expect_refusal(mixed_model(y ~ a, start, random = "b"), "unknown_name", "`b`")
  expect_refusal(mixed_model(y ~ a, start, random = list("a", "a")), "argument", "twice")
  expect_refusal(
    mixed_model(y ~ a, start, fixed = c(sigma = 1)),
    "unknown_name",
    "Did you mean `sigma2`"
  )
  expect_refusal(mixed_model(y ~ a, start, covariates = ~x), "argument", "covariates")
  expect_refusal(mixed_model(y ~ sigma2, c(sigma2 = 1)), "argument", "sigma2")
})

test_that("a number in the environment is taken when the model is made, and a column comes first", {
  x <- 2
  model <- mixed_model(y ~ a * x + pi, c(a = 3))
  x <- 100
  expect_equal(model_values(model, data.frame(id = 1)), 6 + pi)
  expect_equal(model_values(model, data.frame(x = 5)), 15 + pi)
})

test_that("calls with optional arguments, blocks and texts mean what they do in R", {
  data <- data.frame(x = c(-1.5, 0.2, 0.7, 3), sex = c("F", "M", "M", "X"))
  expressions <- alist(
    log(a, base = 3) + stats::plogis(x, a, 2, lower.tail = FALSE, log.p = TRUE),
    pnorm(x, sd = a) + qnorm(0.2, x, a),
    pmax(x, a, 1) - pmin(a, x),
    a * (sex == "M") + (sex %in% c("F", "X")) + ("F" != sex) + (x %in% c(3, 0.2)),
    x %% a + x %/% a + trunc(x * a) + round(x * a) + ceiling(x),
    x^(a - 0.7) + (-2)^3,
    SSlogis(x, a, 1, 2),
    dgamma(x, a, scale = 2) +
      pweibull(x, a, lower.tail = FALSE) +
      ppois(x, a) +
      dnorm(x, a, log = TRUE),
    ifelse(no = a, test = x > 0 & !(x > 1) | x < -1, yes = x),
    lchoose(5, 2) * x + lbeta(a, 2) + factorial(a),
    {
      b <- a * x
      a <- b + 1
      a * b
    }
  )
  for (expr in expressions) {
    model <- mixed_model(eval(call("~", quote(y), expr)), c(a = 2.7))
    expect_equal(model_values(model, data), c(eval(expr, c(data, a = 2.7))), label = deparse1(expr))
  }
})

test_that("sizes past the limits are refused, and those within them work", {
  nested <- function(depth) Reduce(function(inner, k) call("sin", inner), seq_len(depth), quote(a))
  model_of <- function(expr) mixed_model(as.formula(call("~", quote(y), expr)), c(a = 1))
  expect_equal(
    model_values(model_of(nested(195)), data.frame(id = 1)),
    eval(nested(195), list(a = 1))
  )
  expect_refusal(model_of(nested(5000)), "limit", "nesting")
  expect_refusal(
    model_of(Reduce(function(half, k) call("+", half, half), 1:15, quote(a))),
    "limit",
    "operations"
  )
  chain <- as.call(c(quote(`{`), rep(list(quote(a <- a + 0.001 * age)), 700), quote(a)))
  expect_true(fit_seeded(model_of(chain), orthodont)$diagnosis$converged)
  many <- setNames(rep(1, 41), paste0("b", 1:41))
  expect_refusal(mixed_model(reformulate(names(many), "y"), many), "limit", "random effects")
  expect_refusal(mixture_model("poisson", 1e6), "limit", "components")
})

forms <- alist(
  u + v,
  u - v,
  u * v,
  u / (1.5 + v^2),
  -u,
  u^2,
  (1 + u^2)^tanh(v),
  exp(sin(u)),
  log(1 + exp(u)),
  sqrt(2 + cos(u)),
  plogis(u),
  pnorm(u),
  log(1 - plogis(u)),
  1 - exp(-u^2),
  atan(u),
  abs(u),
  lgamma(1 + u^2),
  log1p(u^2),
  ifelse(x > 0.1, u, v),
  pmin(u, v),
  pmax(u, v),
  u * (z <= x),
  exp(u) / (1 + exp(u))
)

random_expression <- function(depth) {
  if (depth == 0) {
    return(sample(list(quote(a), quote(b), quote(x), quote(z), round(runif(1, -2, 2), 1)), 1)[[1]])
  }
  parts <- list(u = random_expression(depth - 1), v = random_expression(sample(depth, 1) - 1))
  do.call(substitute, list(sample(forms, 1)[[1]], parts))
}

test_that("random formulas have R's values and the derivatives that differences give", {
  skip_if_not_installed("numDeriv")
  withr::local_seed(1)
  data <- data.frame(id = rep(1:4, 1:4), x = rnorm(10), y = 0)
  data$z <- rnorm(4)[data$id]
  for (case in 1:150) {
    expr <- bquote(.(random_expression(sample(4, 1))) + a * b * x)
    theta <- c(a = runif(1, 0.3, 1), b = runif(1, -1, -0.3))
    model <- mixed_model(eval(bquote(y ~ log_density(.(expr)))), theta, random = NULL)
    by_row <- function(theta) eval(expr, c(data, a = theta[[1]], b = theta[[2]]))
    expect_equal(
      model_values(model, data, what = "log_density"),
      by_row(theta),
      label = deparse1(expr)
    )
    steps <- list(d = 1e-3, r = 2)
    scores <- numDeriv::jacobian(
      function(theta) rowsum(by_row(theta), data$id),
      theta,
      method.args = steps
    )
    hessian <- numDeriv::hessian(function(theta) sum(by_row(theta)), theta, method.args = steps)
    expect_equal(
      unname(fim(model, data, "id", theta)),
      crossprod(scores),
      tolerance = 1e-6,
      label = deparse1(expr)
    )
    expect_equal(
      unname(fim(model, data, "id", theta, "observed")),
      -hessian,
      tolerance = 1e-5,
      label = deparse1(expr)
    )
  }
})

test_that("a name with no letter in common is not suggested", {
  expect_identical(did_you_mean("cl", c("ID", "TIME")), "")
  expect_match(did_you_mean("cl", c("ID", "CLI")), "CLI")
})
