# Times each error model's fit beside the same model's with a constant error. docs/speed.md
# summarises the output.
source("bench/common.R")

#' A row of the table
#' @param name String.
#' @param model A model with its error model.
#' @param data,group,method The arguments of `fit_mixed()`.
error_row <- function(name, model, data, group, method = "ML") {
  constant <- update(model, error = "constant")
  force(data)
  times <- race(list(
    own = function(round) fit_mixed(model, data, group, method = method),
    constant = function(round) fit_mixed(constant, data, group)
  ))
  list(
    fit = name,
    ms = 1000 * times$own$seconds,
    `with constant error` = 1000 * times$constant$seconds,
    ratio = times$own$seconds / times$constant$seconds
  )
}

#' A row for the PK model, on 100 subjects simulated from it
#' @inheritParams error_row
#' @param random Character: the parameters that vary.
#' @param error Its error model.
#' @param values Named numbers: that model's parameters.
pk_row <- function(name, random, error, values) {
  model <- pk_model(random = random, error = error)
  theta <- c(pk_truth[c(names(pk_start), paste0("omega2.", random))], values)
  error_row(name, model, pk_data(100, model, theta), "id")
}

cycle <- mixed_model(
  follicles ~ a + b * sin(2 * pi * Time) + c * cos(2 * pi * Time),
  c(a = 10, b = 0, c = 0),
  random = "a",
  error = error_model(correlation = ~1)
)
growth <- mixed_model(
  weight ~ Asym / (1 + exp((xmid - Time) / scal)),
  c(Asym = 15, xmid = 50, scal = 7),
  "log",
  random = c("Asym", "xmid"),
  error = "power"
)
biexponential <- mixed_model(
  conc ~ A * exp(-k1 * time) + B * exp(-k2 * time),
  c(A = 3, k1 = 2, B = 0.5, k2 = 0.3),
  "log",
  random = c("A", "B"),
  error = error_model(transform = "box-cox")
)
teeth <- mixed_model(
  distance ~ a + b * (age - 11),
  c(a = 20, b = 0),
  random = "a",
  covariates = list(a = ~Sex, b = ~Sex),
  error = error_model(by = ~Sex)
)
serial <- error_model("proportional", correlation = ~time)
heavy <- error_model("proportional", tails = "student")
report(
  "Error models",
  list(
    error_row("Ovary, serial correlation", cycle, nlme::Ovary, "Mare"),
    error_row("the same by REML", cycle, nlme::Ovary, "Mare", "REML"),
    error_row("Soybean, a power of the mean", growth, nlme::Soybean, "Plot"),
    error_row("Indometh, Box-Cox", biexponential, Indometh, "Subject"),
    error_row("Orthodont, variances by sex", teeth, nlme::Orthodont, "Subject"),
    pk_row("PK, correlation in time", c("V", "Cl"), serial, c(sigma2.prop = 0.02, error.rho = 0.6)),
    pk_row("PK, Student's tails", names(pk_start), heavy, c(sigma2.prop = 0.01, error.df = 4))
  )
)
