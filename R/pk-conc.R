# nolint start: object_name_linter.
#' Concentration in a linear compartment model
#'
#' Inside the formula of [mixed_model()], `pk_conc()` is the concentration in the central
#' compartment of a model with one, two or three compartments, under the dosing records of the data.
#' It is an expression like any other, in closed form, and stays accurate where rate constants
#' coincide.
#'
#' @section Dosing records:
#' Columns are found in any letter case and have NONMEM's meanings. Only `TIME` and `AMT` must be
#' there, and a missing value counts as zero in the others.
#'
#' * `TIME`: rows at one time act in the order of the data. Others are put in order of time, with a
#'   message, unless the clock restarts with a dose, which begins a new period. [latentfim-data]
#'   gives the rules, and those for clock times and dates.
#' * `AMT`: the dose. It enters the depot if there is a `ka`, else the central compartment.
#' * `EVID`: 0 observation, 1 dose, 2 other, 3 reset, 4 reset and dose; RxODE's 101 is a dose.
#'   Without it, rows with an `AMT` are doses.
#' * `MDV`: 1 for a row that is no observation. Nor is one without a response.
#' * `RATE`: above zero for an infusion. Bioavailability changes its length and leaves its rate.
#' * `II`, `ADDL`: `ADDL` more doses follow, `II` apart. One that falls on a row's time comes after
#'   that row.
#' * `SS`: with 1, the dose has been given every `II` for ever and replaces all before it; with 2 it
#'   adds to them. With `AMT` 0 and a `RATE` it is an endless infusion that stops at this row.
#'
#' A reset, or `SS` 1, empties the compartments and cancels doses still to come. Where an argument
#' varies within a subject, each stretch of time takes the values of the row that ends it, while
#' `lag` and `bioavailability` are those of the dose's own row. At steady state the lag and the
#' infusion together must not last longer than two intervals.
#'
#' Modelled rates and durations (negative `RATE`, `TINF`), doses into or samples from other
#' compartments (`CMT`, `ADM`) and several endpoints (`DVID`, `YTYPE`) are refused.
#'
#' @param V,Cl Expressions: the central volume and the clearance.
#' @param ka Expression, optional: the rate constant of first-order absorption.
#' @param Q,V2 Expressions, optional: the intercompartmental clearance and the peripheral volume.
#' @param lag Expression, optional: the delay of each dose.
#' @param bioavailability Expression, optional: the factor on each dose.
#' @param Q2,V3 Expressions, optional: as `Q` and `V2`, for a second peripheral compartment.
#' @return Nothing outside a formula, where it is an error.
#' @seealso [read_pk_data()]
#' @examples
#' infants <- nlme::Phenobarb
#' names(infants) <- c("ID", "Wt", "Apgar", "ApgarInd", "TIME", "AMT", "DV")
#' model <- mixed_model(DV ~ pk_conc(V = V, Cl = Cl),
#'   start = c(V = 1, Cl = 0.01), transform = "log",
#'   covariates = list(V = ~ log(Wt), Cl = ~ log(Wt))
#' )
#' fit_mixed(model, infants, group = "ID")
#' @export
pk_conc <- function(V, Cl, ka, Q, V2, lag, bioavailability, Q2, V3) {
  # nolint end
  abort("formula", "`pk_conc()` has a meaning only inside the formula of `mixed_model()`.")
}
